"""The wording of the messages that say why a function cannot be traced."""

from collections.abc import Iterable
from typing import NamedTuple

from tapebraid._compiler.ir.locations import Place
from tapebraid._compiler.ir.recording import HasSideEffect, Untraceable
from tapebraid._numerics.factors import SingularMatrix
from tapebraid._vectors.own_types import Unusual

STALE = (
    "it uses a traced value kept from another call. Do not cache what depends on the state or the "
    "parameters: compute it in each call"
)

DIFFERS = "its result on traced values is not the one on plain values"


class Variable(NamedTuple):
    """Something that outlasts the call, with the user's line that changes it."""

    name: str
    place: Place | None


def keeps_state(variable: Variable) -> Untraceable:
    return Untraceable(
        f"it keeps state from call to call: it changes {variable.name}. Use at.t or at.index for "
        "a clock, and make anything else that the result needs part of the state",
        variable.place,
    )


def remembers(array: Variable) -> Untraceable:
    return Untraceable(
        f"it keeps state from call to call: it reads entries of {array.name} that an earlier call "
        "wrote. Make them part of the state, or fill the array before it is read",
        array.place,
    )


def advice_on(lookalikes: Iterable[Unusual]) -> str:
    """Sentences to add to a refusal, about the array-like objects that are its likeliest cause."""
    return "".join(
        f". It reads {path}, a {kind}, which a trace can take only for a plain array. {remedy}"
        for path, kind, remedy in lookalikes
    )


def reason_of(error: Exception) -> str:
    """A clause that says why `error` has ended a trace, and what to do about it."""
    # NumPy may have wrapped the refusal in an error of its own.
    if isinstance(error.__cause__, Untraceable):
        error = error.__cause__
    if isinstance(error, (Untraceable, HasSideEffect, SingularMatrix)):
        return str(error)
    return (
        f"a traced value reached code that cannot follow it ({type(error).__name__}: "
        f"{str(error)[:200]}). Use NumPy, tb.linalg and tb.root for what depends on u or p, or "
        "give the function an adjoint with def_adjoint"
    )
