"""The table of operations: what each function of NumPy records, and its derivatives."""

from tapebraid._backends.trace.operations import (
    attributes,
    elementwise,
    foreign,
    fourier,
    indexing,
    layout,
    matrices,
    products,
    reductions,
    tables,
    ufuncs,
)

__all__ = [
    "attributes",
    "elementwise",
    "foreign",
    "fourier",
    "indexing",
    "layout",
    "matrices",
    "products",
    "reductions",
    "tables",
    "ufuncs",
]
