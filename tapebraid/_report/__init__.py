"""`tb.check`: every check of a problem, in one readable report.

The checks of single functions are those of `_checks.checklist`. This folder adds what no solve
does: it tests the laws of a user's vector space and the whole gradient, and prints the results.
"""

from tapebraid._report.check import check

__all__ = ["check"]
