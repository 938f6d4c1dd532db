"""TODO"""

from tapebraid._compiler.numpy import (
    attributes,
    decompositions,
    elementwise,
    fourier,
    indexing,
    layout,
    matrices,
    operators,
    originals,
    products,
    python,
    reductions,
    selection,
    spectra,
    tables,
    ufuncs,
)

originals.hold_to_originals()

__all__ = [
    "attributes",
    "decompositions",
    "elementwise",
    "fourier",
    "indexing",
    "layout",
    "matrices",
    "operators",
    "originals",
    "products",
    "python",
    "reductions",
    "selection",
    "spectra",
    "tables",
    "ufuncs",
]
