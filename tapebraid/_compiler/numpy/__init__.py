"""NumPy, SciPy and Python's own numerical functions, written in terms of the primitives.

Each entry takes the arguments of the function that it replaces, any of which may be traced, and
gives a traced result with the same shape, dtype and sharing of memory. It needs no derivative rule,
because the primitives have theirs. Importing this package fills the dispatch table.
"""

from tapebraid._compiler.numpy import (  # noqa: F401
    attributes,
    decompositions,
    elementwise,
    fourier,
    indexing,
    layout,
    matrix,
    operators,
    originals,
    products,
    python,
    reductions,
    selection,
    solvers,
    spectra,
    tables,
    ufuncs,
)

originals.hold_to_originals()
