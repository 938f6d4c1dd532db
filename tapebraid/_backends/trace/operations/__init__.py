"""The table of operations: what each function of NumPy records, and its derivatives."""

from tapebraid._backends.trace.operations import (
    attributes,
    decompositions,
    elementwise,
    foreign,
    fourier,
    indexing,
    layout,
    matrices,
    products,
    reductions,
    spectra,
    tables,
    ufuncs,
)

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
    "reductions",
    "spectra",
    "tables",
    "ufuncs",
]
