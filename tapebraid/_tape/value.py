"""One recorded value on a user's tape."""

from typing import TYPE_CHECKING, Any, NoReturn

from tapebraid._tape.operators import Recorded
from tapebraid._tape.recorder import Var
from tapebraid._tape.replicas import Lineage, Named
from tapebraid._vectors.tree import StructureError

if TYPE_CHECKING:
    from tapebraid._tape.tape import Tape


class Value(Recorded):
    """A state, parameter or objective on a tape.

    It supports ``+``, ``-``, ``*`` and ``/`` by a number, their in-place forms, and `clone`.
    """

    def __init__(self, tape: "Tape", var: Var, lineage: Lineage | None) -> None:
        self._tape, self._recorder, self._var = tape, tape._recorder, var
        self._lineage = lineage
        # A derivative with respect to this value means the value as it was made, before any +=.
        self._origin: Named = (var.ref, lineage)

    @property
    def value(self) -> Any:
        """A plain copy, without derivatives."""
        return self._var.space.value(self._var.data)

    def _operand(self, other: Any) -> "Value":
        if isinstance(other, Value):
            return other
        space = self._var.space
        try:
            return self._tape._constant(space, space.block([other]))
        except StructureError as error:
            raise ValueError(
                f"Cannot add {error}. Recorded values do not broadcast: give a constant of the "
                f"form {space!r}."
            ) from None

    def _result(self, var: Var, terms: list[tuple[complex, "Value"]]) -> "Value":
        return self._tape._derived(var, [a for a, _ in terms], [term for _, term in terms])

    def _become(self, other: "Value") -> "Value":
        self._var, self._lineage = other._var, other._lineage
        return self

    def __getitem__(self, key: Any) -> NoReturn:
        raise TypeError(
            "A recorded value cannot be indexed or unpacked: the tape sees it as one vector. Pick "
            "its parts inside a @tb.step or @tb.objective function, or from .value."
        )

    def __repr__(self) -> str:
        return f"<recorded {self.value!r}>"
