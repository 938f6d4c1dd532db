"""`check`: every test of a problem's functions, in one readable report."""

from tapebraid._check.problem import check

__all__ = ["check"]
