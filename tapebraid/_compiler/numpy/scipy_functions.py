"""The table of SciPy's functions."""

from tapebraid._compiler.array.dispatch import Entry
from tapebraid._compiler.numpy import (
    scipy_distances,
    scipy_linalg,
    scipy_ndimage,
    scipy_signal,
    scipy_sparse,
    scipy_transforms,
    special,
    splines,
)

SCIPY: dict[str, Entry] = {
    **scipy_distances.ENTRIES,
    **scipy_linalg.ENTRIES,
    **scipy_ndimage.ENTRIES,
    **scipy_signal.ENTRIES,
    **scipy_sparse.ENTRIES,
    **scipy_transforms.ENTRIES,
    **special.ENTRIES,
    **splines.ENTRIES,
}
"""The entry for each function of SciPy. The keys are names, because SciPy may not be installed.

The entry of a method takes the object first. An entry returns NotImplemented for arguments that it
has no rule for.
"""
