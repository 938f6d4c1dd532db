"""Tells a counter or a clock, which a function advances but never uses, from a memory."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from tapebraid._compiler.array.traced import Traced, traced
from tapebraid._compiler.frontend.branches import TooManyBranches
from tapebraid._compiler.frontend.environment import EnvironmentLog
from tapebraid._compiler.frontend.refusals import Variable, keeps_state
from tapebraid._compiler.frontend.scope import Key, Namespace, Scope
from tapebraid._compiler.ir.core import CONSTANT, Node, placeholder
from tapebraid._compiler.ir.graph import ancestors
from tapebraid._compiler.ir.locations import origin
from tapebraid._compiler.ir.recording import HasSideEffect, Recording, Untraceable


class _Counter(NamedTuple):
    names: Namespace
    variable: Variable
    symbol: Node
    is_weak: bool


class Counters:
    """Handles the variables that outlast the call and that the function both reads and changes.

    Compiled code leaves such changes out. For a number in a global or in an attribute of an object,
    as in ``self.calls += 1``, that is harmless if the result does not depend on it. To find out,
    the function is run again with an unknown symbol in the variable. Any other change is refused.
    """

    def __init__(self, recorded: Recording, log: EnvironmentLog) -> None:
        self._recorded, self._log = recorded, log
        self._found: dict[Key, _Counter] = {}
        self._unknown: dict[Key, _Counter] = {}
        """Those that the runs see as symbols."""
        self._not_numbers: set[Key] = set()
        """The variables that were assigned anything but a number."""
        self._written: dict[Key, Variable] = {}

    @property
    def left_out(self) -> dict[Key, Variable]:
        """The variables whose changes may depend on a counter, and that no one else may read."""
        return self._written if self._found else {}

    @contextmanager
    def watching(self, scope: Scope) -> Iterator[None]:
        """The context of one run. It raises `Untraceable` for a change that is not a counter's."""
        for (_, name), (names, _, symbol, is_weak) in self._unknown.items():
            own = scope.attributes(names.holder, names.prefix.removesuffix("."))
            own.read[name] = traced(symbol, weak=is_weak)
        try:
            yield
        except (Untraceable, HasSideEffect) as error:
            # The run has passed with the counters' values, so it is those that it needs.
            if not self._unknown or isinstance(error, TooManyBranches):
                raise
            listed = " and ".join(x.variable.name for x in self._unknown.values())
            raise keeps_state(Variable(listed, origin(error, None))) from None
        self._note(scope)

    def _note(self, scope: Scope) -> None:
        spaces = {id(names.holder): names for names in scope.lasting_names()}
        for holder, names in spaces.items():
            for name, value in names.assigned().items():
                if (holder, name) not in self._written:
                    self._written[holder, name] = scope.variable(names.prefix + name)
                if not _is_number(value):
                    self._not_numbers.add((holder, name))
        for key in self._log.read.intersection(self._written).difference(self._found):
            # An attribute of a class can also be read through its objects, which would be missed.
            if key[0] not in spaces or isinstance((names := spaces[key[0]]).holder, type):
                continue
            if _is_number(old := names.read.get(key[1])):
                symbol = placeholder((), np.asarray(old).dtype)
                is_weak = not isinstance(old, np.generic)
                self._found[key] = _Counter(names, self._written[key], symbol, is_weak)
        if changed := scope.changed(but=self._found.keys() - self._not_numbers):
            raise keeps_state(scope.variable(changed))

    def forget(self) -> bool:
        """Make the counters found so far unknown in later runs. Returns whether any is new."""
        is_new = len(self._found) > len(self._unknown)
        self._unknown = dict(sorted(self._found.items(), key=lambda x: x[1].variable.name))
        return is_new

    def require_unused(self, outputs: Sequence[Node]) -> None:
        """Raise `Untraceable` if the results or the fault, which are `outputs`, need a counter."""
        if not self._unknown:
            return
        used, counters = set(ancestors(outputs)), list(self._unknown.values())
        for counter in counters:
            if counter.symbol in used:
                raise keeps_state(counter.variable)
        if has_unseen_paths(self._recorded, outputs[-1]):
            raise keeps_state(counters[0].variable)


def has_unseen_paths(recorded: Recording, fault: Node) -> bool:
    """Whether the function may go on after a `fault`, in code that the trace has not followed."""
    return bool(recorded.side_effects) or (recorded.may_catch and fault.op is not CONSTANT)


def _is_number(value: Any) -> bool:
    """Whether it is a real number. A truth value is not, because ``is True`` can test it."""
    if type(value) is Traced:
        return value.scalar and value.dtype.kind in "iuf"
    is_int = type(value) is int and abs(value) < 2**62
    return is_int or type(value) is float or isinstance(value, (np.integer, np.floating))
