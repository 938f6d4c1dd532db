"""Lets a developer see the program after each pass.

Every pass reports its result under its name. Unless `collect_passes` is active, a report is one
look-up of a context variable, and nothing is built or kept.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal, NamedTuple

from tapebraid._compiler.ir.core import INPUT, Node
from tapebraid._compiler.ir.graph import ancestors, extract_program

PassName = Literal[
    "trace", "exact rounding", "vjp", "jvp", "saving", "hoisting", "expansion", "nests", "llvm"
]
"""The passes, in the order in which a program meets them."""


class PassResult(NamedTuple):
    name: PassName
    result: object
    """A `Program`, LLVM's text, or another object that prints as a program."""

    def __str__(self) -> str:
        return f"== {self.name} ==\n{self.result}"


_collected: ContextVar[list[PassResult] | None] = ContextVar("passes", default=None)


@contextmanager
def collect_passes() -> Iterator[list[PassResult]]:
    """Give a list, to which each pass that this thread runs inside the block adds its result.

    Traces and machine code are cached. A function that has been compiled earlier in the process
    runs no passes, and so adds nothing.
    """
    results: list[PassResult] = []
    token = _collected.set(results)
    try:
        yield results
    finally:
        _collected.reset(token)


def report_pass(name: PassName, result: object) -> None:
    if (results := _collected.get()) is not None:
        results.append(PassResult(name, result))


def report_graph(name: PassName, inputs: Sequence[Node], outputs: Sequence[Node]) -> None:
    """Report nodes as a program. Any other inputs that `outputs` read are listed after `inputs`."""
    if _collected.get() is not None:
        others = [x for x in ancestors(outputs) if x.op is INPUT and x not in inputs]
        report_pass(name, extract_program([*inputs, *others], outputs, since=0)[0])
