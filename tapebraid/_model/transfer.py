"""Coarsening in space."""

from typing import Any

from tapebraid._model.adapters import check_pair


class Transfer:
    """How a state moves between a level and the next coarser one.

    Parameters
    ----------
    restrict, prolong : callable ``(u, level) -> u``, or a pair (function, adjoint)
        Both take one time point's state and the number of the finer level. `prolong` is applied
        to corrections, so it should be linear. An adjoint takes ``(u, level, bar)`` and returns
        ``u_bar``; without one, the step's backend generates it.
    """

    def __init__(self, restrict: Any, prolong: Any) -> None:
        self.restrict = check_pair(restrict, "restrict", "(u, level)")
        self.prolong = check_pair(prolong, "prolong", "(u, level)")

    def __repr__(self) -> str:
        return "Transfer(...)"


def check_transfer(transfer: Any) -> None:
    if transfer is not None and not isinstance(transfer, Transfer):
        raise TypeError(f"transfer must be a tb.Transfer(restrict, prolong), not {transfer!r}.")
