"""Finds which variables of a function may still be read at each of its statements."""

import ast
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

Names = frozenset[str]

SCOPES = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda, ast.ClassDef)


def in_scope(nodes: Iterable[ast.AST]) -> Iterator[ast.AST]:
    """`nodes` and all below them, but for the insides of functions."""
    for node in nodes:
        yield node
        if not isinstance(node, SCOPES):
            yield from in_scope(ast.iter_child_nodes(node))


def assigned(nodes: Iterable[ast.AST]) -> Names:
    """The variables that `nodes` may bind or delete."""
    nodes = list(in_scope(nodes))
    own = {
        x for node in nodes if isinstance(node, ast.comprehension) for x in ast.walk(node.target)
    }
    names = set()
    for node in nodes:
        if isinstance(node, ast.Name) and not isinstance(node.ctx, ast.Load) and node not in own:
            names.add(node.id)
        elif isinstance(node, ast.alias):
            names.add(node.asname or node.name.partition(".")[0])
        elif isinstance(node, (ast.FunctionDef, ast.ExceptHandler)) and node.name:
            names.add(node.name)
    return frozenset(names)


def read(*nodes: ast.AST) -> Names:
    """The variables that `nodes` may need a value of."""
    names = set()
    for node in chain.from_iterable(map(ast.walk, nodes)):
        if isinstance(node, ast.Name) and not isinstance(node.ctx, ast.Store):
            names.add(node.id)
        elif isinstance(node, ast.AugAssign) and isinstance(node.target, ast.Name):
            names.add(node.target.id)
        elif isinstance(node, ast.Nonlocal):
            names.update(node.names)
    return frozenset(names)


def read_later(body: Sequence[ast.stmt]) -> Names:
    """The variables that inner functions and generators may read, at whatever time they are run."""
    names: set[str] = set()
    for node in in_scope(body):
        if isinstance(node, ast.GeneratorExp):
            names |= read(node) - _overwritten(*(x.target for x in node.generators))
        elif isinstance(node, (ast.FunctionDef, ast.Lambda)):
            inner = node.body if isinstance(node.body, list) else [node.body]
            shared = (x.names for x in in_scope(inner) if isinstance(x, ast.Nonlocal))
            own = assigned(inner) | {x.arg for x in ast.walk(node.args) if isinstance(x, ast.arg)}
            names |= (read(*inner) - own).union(*shared)
    return frozenset(names)


def _overwritten(*targets: ast.expr) -> Names:
    """The variables that an assignment to `targets` is sure to bind. Subscripts are left out."""
    names: Names = frozenset()
    for target in targets:
        if isinstance(target, ast.Name):
            names |= {target.id}
        elif isinstance(target, (ast.Tuple, ast.List)):
            names |= _overwritten(*target.elts)
        elif isinstance(target, ast.Starred):
            names |= _overwritten(target.value)
    return names


class Exits(NamedTuple):
    """The variables that are live where each kind of jump leads."""

    always: Names
    """Those that are live everywhere, as an error or a ``return`` may lead to their readers."""
    on_break: Names = frozenset()
    on_continue: Names = frozenset()

    def within(self, statement: ast.Try | ast.With, after: Names) -> "Exits":
        """The exits inside a `statement` that may catch an error."""
        later = (
            [*statement.handlers, *statement.finalbody] if isinstance(statement, ast.Try) else []
        )
        is_caught = isinstance(statement, ast.Try) and statement.handlers
        jumps = self.on_break | self.on_continue if is_caught else frozenset()
        return self._replace(always=self.always | after | read(*later) | jumps)


def live_before(statements: Sequence[ast.stmt], after: Names, exits: Exits) -> Names:
    """The live variables ahead of `statements`, given those that are live `after` them."""
    for statement in reversed(statements):
        after = _live_before(statement, after, exits) | exits.always
    return after | exits.always


def loop_exits(loop: ast.For | ast.While, after: Names, exits: Exits) -> Exits:
    """The exits inside `loop`. A ``continue`` leads to its head, which the end of its body does."""
    leaving = live_before(loop.orelse, after, exits)
    leaving |= read(loop.test) if isinstance(loop, ast.While) else frozenset()
    inside = live_before(loop.body, leaving, Exits(exits.always, after, leaving))
    if isinstance(loop, ast.For):
        inside = inside - _overwritten(loop.target) | read(loop.target)
    # A second pass would add nothing: what it found was already live at the head in the first.
    return Exits(exits.always, after, leaving | inside | exits.always)


def _live_before(node: ast.stmt, after: Names, exits: Exits) -> Names:
    if isinstance(node, ast.If):
        sides = (live_before(side, after, exits) for side in (node.body, node.orelse))
        return read(node.test).union(*sides)
    if isinstance(node, (ast.For, ast.While)):
        head = loop_exits(node, after, exits).on_continue
        return head | read(node.iter) if isinstance(node, ast.For) else head
    if isinstance(node, ast.With):
        return read(*node.items) | live_before(node.body, after, exits.within(node, after))
    if isinstance(node, ast.Try):
        return live_before([*node.body, *node.orelse], after, exits.within(node, after))
    if isinstance(node, (ast.Break, ast.Continue)):
        return exits.on_break if isinstance(node, ast.Break) else exits.on_continue
    if isinstance(node, (ast.Return, ast.Raise)):
        return read(node)
    if isinstance(node, ast.Assign):
        after -= _overwritten(*node.targets)
    elif isinstance(node, ast.AnnAssign) and node.value is not None:
        after -= _overwritten(node.target)
    elif isinstance(node, (ast.FunctionDef, ast.Import, ast.ImportFrom)):
        after -= assigned([node])
    return after | read(node)
