"""`check`: every test of a problem's functions, in one readable report."""

from tapebraid._report.problem import check

__all__ = ["check"]
