"""Writes the reverse sweep of a trace as straight-line NumPy.

The program reads every value from the trace that it is given, so it serves any trace with the
same operations and shapes. It saves the tests that `sweeps.reverse` makes at each operation.
"""

import re
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np

from tapebraid._backends.autograd import memory
from tapebraid._backends.autograd.elementwise import ARGUMENTS, NAMESPACE, Elementwise
from tapebraid._backends.autograd.indexing import GATHER, VIEW, scatter_add
from tapebraid._backends.autograd.joining import CONCATENATE, STACK, places
from tapebraid._backends.autograd.linear import Linear, is_array, to_bar
from tapebraid._backends.autograd.sweeps import add_bars, fresh
from tapebraid._backends.autograd.trace import CALL, Trace

Program = Callable[[list[Any], dict[int, Linear], Sequence[Any]], list[Any]]
"""``(values, linears, seeds) -> bars``, as from `sweeps.reverse`."""

_HELPERS = {"add_bars": add_bars, "fresh": fresh, "scatter_add": scatter_add, "to_bar": to_bar}
_SCALING = re.compile(r"g [*/] (ans|x|y)")
_VARIABLE = re.compile(r"\b(g|ans|x|y|z)\b")


def write_reverse(trace: Trace, outputs: Sequence[int], inputs: int) -> Program:
    """The program that takes the bars of `outputs` to those of the first `inputs` slots."""
    writer = _Writer(trace)
    for number, slot in enumerate(outputs):
        writer.add(slot, f"seeds[{number}]", owned=False)
    for slot in range(len(trace.ops) - 1, inputs - 1, -1):
        if slot in writer.owned and type(trace.ops[slot]) is tuple:
            writer.transpose(slot)
    writer.lines.append(f"return [{', '.join(map(writer.result, range(inputs)))}]")
    source = "\n    ".join(["def reverse(v, linears, seeds):", *writer.lines])
    namespace = {**NAMESPACE, **_HELPERS, "__name__": __name__}
    exec(compile(source, "<reverse sweep>", "exec"), namespace)
    return cast(Program, namespace.pop("reverse"))


class _Writer:
    """Source in which ``v[i]`` is the value of slot i, and ``b<i>`` its bar, of the same type."""

    def __init__(self, trace: Trace) -> None:
        self.ops, self.values = trace.ops, trace.values
        self.lines: list[str] = []
        self.owned: dict[int, bool] = {}
        """For each slot that has a bar so far, whether that may be written to."""

    def transpose(self, slot: int) -> None:
        rule, *operands = self.ops[slot]
        if rule is CALL:
            self.lines.append(f"bars = linears[{slot}].pull(b{slot})")
            for number, i in enumerate(operands):
                self.add(i, f"bars[{number}]", owned=False)
        elif rule is VIEW or rule is GATHER:
            i, index = operands
            if not self.owned.get(i):
                self.lines.append(f"b{i} = {self.result(i)}")
                self.owned[i] = True
            if rule is VIEW:
                self.lines.append(f"b{i}[v[{index}]] += b{slot}")
            else:
                self.lines.append(f"scatter_add(b{i}, v[{index}], b{slot})")
        elif rule is STACK or rule is CONCATENATE:
            self._join(slot, rule, operands)
        else:
            self._elementwise(slot, rule, operands)
        if self._is_large(slot):
            self.lines.append(f"b{slot} = bars = None")  # The next array can reuse its memory.

    def _is_large(self, slot: int) -> bool:
        return is_array(self.values[slot]) and self.values[slot].size >= memory.LARGE

    def _join(self, slot: int, rule: str, operands: Sequence[int]) -> None:
        parts = [self.values[i] for i in operands]
        for place, i, part in zip(places(rule, parts), operands, parts, strict=True):
            if type(self.ops[i]) is tuple:
                index = place if isinstance(place, int) else f"{place.start}:{place.stop}"
                term = f"b{slot}[{index}]"
                if part.dtype != self.values[slot].dtype:
                    term = f"to_bar({term}, v[{i}])"
                self.add(i, term, owned=self.owned[slot])  # The parts do not overlap.

    def _elementwise(self, slot: int, rule: Elementwise, operands: Sequence[int]) -> None:
        ans = self.values[slot]
        names = {name: f"v[{i}]" for name, i in zip(ARGUMENTS, operands, strict=False)}
        names.update(g=f"b{slot}", ans=f"v[{slot}]")
        terms = [
            (formula, i)
            for formula, i in zip(rule.formulas, operands, strict=True)
            if formula and type(self.ops[i]) is tuple
        ]
        in_place = self.owned[slot] and self._is_large(slot)
        for number, (formula, i) in enumerate(terms, 1):
            x = self.values[i]
            term = _VARIABLE.sub(lambda match: names[match[0]], formula)
            # Only doubles are sure to keep their dtype through every formula.
            alike = x.dtype == ans.dtype == np.float64 and "1j" not in formula
            if alike and x.shape == ans.shape:
                if formula == "-g" and i in self.owned:
                    self.add(i, f"b{slot}", owned=False, sign="-")
                elif in_place and number == len(terms) and _SCALING.fullmatch(formula):
                    self.lines.append(f"b{slot} {formula[2]}= {names[formula[4:]]}")
                    self.add(i, f"b{slot}", owned=True)
                else:
                    passed_on = len(terms) == 1 and self.owned[slot]
                    self.add(i, term, owned=formula != "g" or passed_on)
            elif alike and not x.shape and self._is_inner_product(formula, operands, ans):
                self.add(i, f"np.vdot(b{slot}, {names[formula[-1]]})", owned=True)
            else:
                self.add(i, f"to_bar({term}, v[{i}])", owned=formula != "g")

    def _is_inner_product(self, formula: str, operands: Sequence[int], ans: Any) -> bool:
        if formula not in ("g * x", "g * y"):
            return False
        return bool(np.shape(self.values[operands[ARGUMENTS.index(formula[-1])]]) == ans.shape)

    def add(self, slot: int, term: str, owned: bool, sign: str = "+") -> None:
        bar, value = f"b{slot}", self.values[slot]
        if slot not in self.owned:
            self.lines.append(f"{bar} = {term}")
            self.owned[slot] = owned
            return
        if not is_array(value):
            self.lines.append(f"{bar} = add_bars({bar}, {term}, v[{slot}])")
        elif self.owned[slot]:
            self.lines.append(f"{bar} {sign}= {term}")
        else:
            self.lines.append(f"{bar} = {bar} {sign} ({term})")
        self.owned[slot] = True

    def result(self, slot: int) -> str:
        """An expression for the bar of `slot` that nothing else refers to."""
        if slot not in self.owned:
            value = self.values[slot]
            return f"np.zeros({value.shape}, v[{slot}].dtype){'' if value.ndim else '[()]'}"
        if self.owned[slot]:
            return f"b{slot}" if self.values[slot].ndim else f"b{slot}[()]"
        return f"fresh(b{slot}, v[{slot}])"
