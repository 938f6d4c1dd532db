"""The values on a user's tape."""

from collections.abc import Sequence
from typing import Any, NoReturn

from tapebraid._comm.channel import Channel
from tapebraid._tape.operators import Recorded
from tapebraid._tape.recorder import Recorder, Var
from tapebraid._tape.replicas import Lineage, Named, Replicas
from tapebraid._vectors.space import Data, Space
from tapebraid._vectors.tree import StructureError


class Ledger(Recorder):
    """The recorder of a user's tape, which also keeps track of the values that are replicated."""

    def __init__(self, channel: Channel) -> None:
        super().__init__(channel)
        self.replicas = Replicas(channel.size)
        self.kernels: dict[Any, Any] = {}
        """The kernels that run the decorated functions which have been called on this tape."""

    def constant(self, space: Space, data: Data) -> "Value":
        self.check_open()
        return self.derived(self.variable(space, data), ["constant", space], [])

    def derived(self, var: Var, recipe: list[Any], operands: Sequence["Value"]) -> "Value":
        """Wrap `var`, which the operation described by `recipe` made from `operands`."""
        return Value(self, var, self.replicas.derive(var, recipe, [x._lineage for x in operands]))


class Value(Recorded):
    """A state, parameter or objective on a tape.

    It supports ``+``, ``-``, ``*`` and ``/`` by a number, their in-place forms, and `clone`.
    """

    _recorder: Ledger

    def __init__(self, recorder: Ledger, var: Var, lineage: Lineage | None) -> None:
        self._recorder, self._var, self._lineage = recorder, var, lineage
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
            return self._recorder.constant(space, space.block([other]))
        except StructureError as error:
            raise ValueError(
                f"Cannot add {error}. Recorded values do not broadcast: give a constant of the "
                f"form {space!r}."
            ) from None

    def _result(self, var: Var, terms: list[tuple[complex, "Value"]]) -> "Value":
        return self._recorder.derived(var, [a for a, _ in terms], [term for _, term in terms])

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
