"""The table of operations: what each function of NumPy records, and its derivatives."""

from tapebraid._compiler.numpy import (
    attributes,
    decompositions,
    elementwise,
    foreign,
    fourier,
    indexing,
    layout,
    matrices,
    originals,
    products,
    python,
    reductions,
    spectra,
    tables,
    ufuncs,
)

originals.hold_to_originals()

__all__ = [
    "attributes",
    "decompositions",
    "elementwise",
    "foreign",
    "fourier",
    "indexing",
    "layout",
    "matrices",
    "products",
    "python",
    "reductions",
    "spectra",
    "tables",
    "ufuncs",
]
