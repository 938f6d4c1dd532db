"""Rules for NumPy functions that do not act entry by entry.

They stand in for those of autograd's that are slow, or wrong for some arguments, and leave
autograd's own tables as they are.
"""

from tapebraid._backends.autograd.rules import differences, fourier, layout, products, reductions
from tapebraid._backends.autograd.rules.table import LINEAR, RULES

__all__ = ["LINEAR", "RULES", "differences", "fourier", "layout", "products", "reductions"]
