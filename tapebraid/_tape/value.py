"""One recorded value on a user's tape."""

from typing import TYPE_CHECKING, Any

from tapebraid._tape.operators import Recorded
from tapebraid._tape.recorder import Var
from tapebraid._vectors.tree import StructureError

if TYPE_CHECKING:
    from tapebraid._tape.tape import Tape


class Value(Recorded):
    """A state, parameter or objective on a tape.

    It supports ``+``, ``-``, ``*`` and ``/`` by a number, their in-place forms, and `clone`.
    """

    def __init__(self, tape: "Tape", var: Var, lineage: bytes | None) -> None:
        self._tape, self._recorder, self._var = tape, tape._recorder, var
        # Set when nothing rank-specific went in. Ranks that share a lineage hold one value.
        self._lineage = lineage
        # A derivative with respect to this value means the value as it was made, before any +=.
        self._origin = (var.ref, lineage)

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
            raise ValueError(f"Cannot add {error}: recorded values do not broadcast.") from None

    def _result(self, var: Var, terms: list[tuple[complex, "Value"]]) -> "Value":
        return self._tape._derived(var, [a for a, _ in terms], [term for _, term in terms])

    def _become(self, other: "Value") -> "Value":
        self._var, self._lineage = other._var, other._lineage
        return self

    def __repr__(self) -> str:
        return f"<recorded {self.value!r}>"
