"""A trace as a list of instructions: to compare, to print, to replay, and to run on NumPy."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tapebraid._compiler.ir.graph import (
    CONSTANT,
    Node,
    Op,
    Opaque,
    Shape,
    Table,
    ancestors,
    between,
    constant,
)


@dataclass(frozen=True)
class Literal(Opaque):
    """A constant that is part of a program."""

    value: Table

    def evaluate(self, *x: Any) -> Any:
        return self.value.array[..., None]

    def make(self, args: Sequence[Node], shape: Shape, dtype: Any) -> Node:
        return constant(self.value.array, own=True)

    def __str__(self) -> str:
        return str(self.value.array.tolist())


class Instruction(NamedTuple):
    op: Op
    args: tuple[int, ...]
    shape: Shape
    dtype: Any


@dataclass(frozen=True)
class Program:
    """Values are numbered: first the inputs, then the result of each instruction."""

    inputs: tuple[tuple[Shape, Any], ...]
    body: tuple[Instruction, ...]
    outputs: tuple[int, ...]

    @cached_property
    def _hash(self) -> int:
        return hash((self.inputs, self.body, self.outputs))

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def types(self) -> list[tuple[Shape, Any]]:
        """The shape and dtype of each value."""
        return [*self.inputs, *((line.shape, line.dtype) for line in self.body)]

    @cached_property
    def inputs_read(self) -> set[int]:
        read = {*self.outputs, *(i for line in self.body for i in line.args)}
        return read.intersection(range(len(self.inputs)))

    @cached_property
    def has_exact_operations(self) -> bool:
        return any(getattr(line.op, "exact", False) for line in self.body)

    @property
    def results(self) -> list[tuple[Shape, Any]]:
        return [self.types[i] for i in self.outputs]

    def replay(self, inputs: Sequence[Node]) -> list[Node]:
        """Record this program again, on other inputs."""
        nodes = list(inputs)
        for op, args, shape, dtype in self.body:
            nodes.append(op.make([nodes[i] for i in args], shape, dtype))
        return [nodes[i] for i in self.outputs]

    def run(self, inputs: Sequence[Any]) -> list[Any]:
        """The outputs for a batch. Each array has a last axis of k points, or of 1 if shared."""
        values = list(inputs)
        for evaluate, args, dead in self.schedule:
            values.append(evaluate(*[values[i] for i in args]))
            for i in dead:
                values[i] = None
        return [values[i] for i in self.outputs]

    @cached_property
    def schedule(self) -> list[tuple[Any, tuple[int, ...], list[int]]]:
        """For each instruction: its function, its arguments, and those of them that die there."""
        steps, used = [], set(self.outputs)
        for op, args, _, _ in reversed(self.body):
            steps.append((op.evaluate, args, [i for i in args if i not in used]))
            used.update(args)
        return steps[::-1]

    def __str__(self) -> str:
        def declared(i: int) -> str:
            shape, dtype = self.types[i]
            return f"v{i}: {dtype}{list(shape) or ''}"

        count = len(self.inputs)
        lines = [f"({', '.join(map(declared, range(count)))}):"]
        for i, (op, args, _, _) in enumerate(self.body, count):
            operands = f"({', '.join(f'v{j}' for j in args)})" if args else ""
            name, _, inner = str(op).partition("\n")
            lines += [f"{declared(i)} = {name}{operands}", *inner.splitlines()]
        lines.append(f"return {', '.join(f'v{i}' for i in self.outputs)}")
        return "\n    ".join(lines)


def close(
    inputs: Sequence[Node], outputs: Sequence[Node], *, since: int | None = None
) -> tuple[Program, list[Node]]:
    """The program from `inputs` to `outputs`, and the further inputs that it needs.

    Those are all that it reads and that does not depend on `inputs`. So one program serves for any
    values of the constants, and nothing that is the same in each pass stays inside a loop. But
    with `since`, what was computed from that birth on does stay inside; with 0, the constants too.
    """
    if since is None:
        inner = between(inputs, outputs)
    else:
        made = ancestors(outputs, set(inputs), since)
        inner = [node for node in made if node.birth >= since and node.args]
    inside = {*inputs, *inner}
    read = (*(arg for node in inner for arg in node.args), *outputs)
    outer = dict.fromkeys(node for node in read if node not in inside)
    literals = dict.fromkeys(node for node in outer if since == 0 or _is_literal(node))
    free = [node for node in outer if node not in literals]
    number = {node: i for i, node in enumerate((*inputs, *free, *literals, *inner))}
    body = [Instruction(Literal(Table(x.value)), (), x.shape, x.dtype) for x in literals]
    body += [Instruction(x.op, tuple([number[a] for a in x.args]), x.shape, x.dtype) for x in inner]
    types = tuple([(node.shape, node.dtype) for node in (*inputs, *free)])
    return Program(types, tuple(body), tuple([number[node] for node in outputs])), free


def _is_literal(node: Node) -> bool:
    """Whether `node` is a constant such as 0, 1 or 2, which the compiler can make use of."""
    if node.op is not CONSTANT or node.dtype.kind not in "biuf" or node.size > 64:
        return False
    return all(x in _LITERALS or x != x for x in node.value.ravel().tolist())


_LITERALS = frozenset({*(np.arange(-8, 9) / 2).tolist(), np.inf, -np.inf})
