"""Rewrites the syntax tree of a function, so that a trace is told where its blocks begin and end.

A traced value never sees that a loop jumps back, or that two branches meet. So each block becomes
an inner function, which is handed to one in `statements`::

    if u[0] > 1:                def block(taken):
        v = 2 * u                   nonlocal v
                                    if taken:
                                        v = 2 * u
                                statements.branch(u[0] > 1, block, dead=())

A ``break``, ``continue`` or ``return`` sets flags, and what follows it is a branch on those. Flags
are variables like any other, and so can become symbolic. All code keeps its line numbers.
"""

import ast
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

from tapebraid._compiler.frontend import liveness
from tapebraid._compiler.frontend.liveness import Exits, Names, assigned, in_scope, live_before

STATEMENTS = "the module statements"
"""The constant that stands for that module, until the tree has been compiled."""

_RESULT, _RETURNED, _BLOCK, _TEST, _GIVEN = (
    f"<{name}>" for name in ("result", "returned", "block", "test", "given")
)
"""The names of new variables. They cannot be those of the user's, for they are no identifiers."""

_SEEING_LOCALS = {"locals", "vars", "eval", "exec", "dir", "globals", "UnboundLocalError"}
"""The names by which a function could tell that its variables are now shared with inner ones."""
_UNKNOWN = (ast.Yield, ast.YieldFrom, ast.Await, ast.ClassDef, ast.AsyncFunctionDef, ast.Match)


def can_be_rewritten(function: ast.FunctionDef) -> bool:
    nodes = list(in_scope(function.body))
    is_unknown = (isinstance(x, _UNKNOWN) or type(x).__name__ == "TryStar" for x in nodes)
    # A jump out of a ``finally`` cancels an error or another jump, which a flag cannot do.
    if any(isinstance(x, ast.Try) and _jumps(x.finalbody) for x in nodes):
        return False
    return not any(is_unknown) and _SEEING_LOCALS.isdisjoint(liveness.read(function))


def rewrite(function: ast.FunctionDef) -> None:
    """Change the body of `function`, and of those that are defined in it."""
    function.body = _FunctionRewriter(function).body()
    ast.fix_missing_locations(function)


def _name(name: str) -> ast.Name:
    return ast.Name(name, ast.Load())


def _own(name: str) -> ast.expr:
    return ast.Attribute(ast.Constant(STATEMENTS), name, ast.Load())


def _call(name: str, *args: ast.expr) -> ast.Call:
    return ast.Call(_own(name), list(args), [])


def _constant(names: Iterable[str]) -> ast.expr:
    return ast.Tuple([ast.Constant(name) for name in sorted(names)], ast.Load())


def _set(names: Iterable[str], value: ast.expr) -> list[ast.stmt]:
    targets: list[ast.expr] = [ast.Name(name, ast.Store()) for name in sorted(names)]
    return [ast.Assign(targets, value)] if targets else []


def _arguments(*names: str) -> ast.arguments:
    return ast.arguments([], [ast.arg(name) for name in names], None, [], [], None, [])


def _at(place: ast.AST, nodes: list[ast.stmt]) -> list[ast.stmt]:
    """`nodes`, on the first line of `place` unless they have a line of their own."""
    for node in ast.walk(ast.Module(nodes, [])):
        if "lineno" in node._attributes and not hasattr(node, "lineno"):
            vars(node).update(dict.fromkeys(("lineno", "end_lineno"), vars(place)["lineno"]))
            vars(node).update(col_offset=0, end_col_offset=0)
    return nodes


def _branches(node: ast.AST) -> bool:
    """Whether Python evaluates this expression by asking for truth values."""
    is_chain = isinstance(node, ast.Compare) and len(node.ops) > 1
    is_not = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not)
    return is_chain or is_not or isinstance(node, (ast.BoolOp, ast.IfExp))


def _compares_identities(node: ast.AST) -> bool:
    """Whether it is ``a is b`` or ``a is not b``, where neither is a constant such as None."""
    if not isinstance(node, ast.Compare) or len(node.ops) > 1:
        return False
    has_constant = any(isinstance(x, ast.Constant) for x in (node.left, *node.comparators))
    return isinstance(node.ops[0], (ast.Is, ast.IsNot)) and not has_constant


def _has_computed_index(node: ast.AST) -> bool:
    """Whether it reads ``a[i]``, where `a` may be a list and `i` a symbolic number."""
    if not (isinstance(node, ast.Subscript) and isinstance(node.ctx, ast.Load)):
        return False
    return not isinstance(node.slice, (ast.Slice, ast.Tuple, ast.Constant))


class _ExpressionRewriter(ast.NodeTransformer):
    def __init__(self, first_argument: str | None) -> None:
        self._self = first_argument
        self._subscripts: set[ast.AST] = set()
        """The calls that stand for subscripts, and so change nothing."""

    def _deferred(self, how: str, node: ast.expr) -> ast.expr:
        kinds = {type(x) for x in ast.walk(node) if x not in self._subscripts}
        if ast.NamedExpr in kinds:  # It would assign to a variable of the lambda.
            return node
        given = ast.Lambda(_arguments(), node), ast.Constant(ast.Call in kinds)
        return _call(how, *given)

    def _inside_test(self, node: ast.expr) -> Any:
        if isinstance(node, ast.BoolOp):
            node.values = list(map(self._inside_test, node.values))
            return node
        return self.generic_visit(node) if _branches(node) else self.visit(node)

    def test(self, node: ast.expr) -> ast.expr:
        """`node`, of which only the truth matters."""
        inner = self._inside_test(node)
        return self._deferred("truth", inner) if _branches(node) else inner

    def visit(self, node: Any) -> Any:
        if isinstance(node, ast.IfExp):
            node.test, node.body, node.orelse = (
                self.test(node.test),
                *map(self.visit, (node.body, node.orelse)),
            )
            return self._deferred("choice", node)
        if isinstance(node, ast.comprehension) and isinstance(node.iter, ast.Call):
            node.iter = ast.copy_location(_call("items_of", self.sequence(node.iter)), node.iter)
            node.ifs = list(map(self.visit, node.ifs))
            return node
        if isinstance(node, ast.Call) and ast.unparse(node) == "super()" and self._self:
            node.args = [_name("__class__"), _name(self._self)]
        node = self.generic_visit(node)
        if _has_computed_index(node):
            node = ast.copy_location(_call("subscript", node.value, node.slice), node)
            self._subscripts.add(node)
        if _compares_identities(node):
            same = ast.copy_location(_call("is_same", node.left, *node.comparators), node)
            return same if isinstance(node.ops[0], ast.Is) else ast.UnaryOp(ast.Not(), same)
        return self._deferred("choice", node) if _branches(node) else node

    def sequence(self, node: ast.expr) -> Any:
        """`node` at the head of a ``for``."""
        if not isinstance(node, ast.Call) or not isinstance(node.func, (ast.Name, ast.Attribute)):
            return self.visit(node)
        args = [self.visit(node.func), *map(self.sequence, node.args)]
        return ast.Call(_own("deferred"), args, list(map(self.visit, node.keywords)))


class _LoopFlags(NamedTuple):
    skip: str
    """It is set if the rest of the iteration is left out."""
    stop: str
    variables: Names
    """All that the loop assigns."""

    @property
    def flags(self) -> list[str]:
        return [self.skip, self.stop]


def _jumps(nodes: Iterable[ast.AST]) -> set[type]:
    """The kinds of statement by which `nodes` may be left early."""
    found: set[type] = set()
    for node in nodes:
        if isinstance(node, (ast.Break, ast.Continue, ast.Return)):
            found.add(type(node))
        elif isinstance(node, (ast.For, ast.While)):
            found |= _jumps(node.body) & {ast.Return} | _jumps(node.orelse)
        elif not isinstance(node, liveness.SCOPES):
            found |= _jumps(ast.iter_child_nodes(node))
    return found


def _is_endless(node: ast.stmt) -> bool:
    """Whether it is a ``while True`` that is left only by a ``return``."""
    if not (isinstance(node, ast.While) and isinstance(node.test, ast.Constant)):
        return False
    return bool(node.test.value) and ast.Break not in _jumps(node.body)


class _FunctionRewriter:
    def __init__(self, function: ast.FunctionDef) -> None:
        self._function, nodes = function, list(in_scope(function.body))
        self._globals = {name for x in nodes if isinstance(x, ast.Global) for name in x.names}
        self._shared = {name for x in nodes if isinstance(x, ast.Nonlocal) for name in x.names}
        self._locals = assigned(function.body) - self._globals - self._shared
        arguments = [*function.args.posonlyargs, *function.args.args]
        self._expressions = _ExpressionRewriter(arguments[0].arg if arguments else None)
        self._loops: list[_LoopFlags] = []
        """Those that enclose the statement in hand."""
        self._flags = {_RESULT, _RETURNED}
        """The new variables so far."""
        self._assigned: dict[ast.AST, Names] = {}
        """For each function that has been outlined, the variables that it assigns."""

    def body(self) -> list[ast.stmt]:
        old = self._function.body
        ending = [] if _is_endless(old[-1]) else _at(old[-1], [ast.Return(None)])
        exits = Exits(liveness.read_later(old))
        new = self._block([*old, *ending], exits.always, exits)
        # An inner function can share only variables that this one binds, if only in dead code.
        binding = ast.If(ast.Constant(False), _set(self._locals | self._flags, _own("DEAD")), [])
        start = [*_set([_RESULT], _own("DEAD")), *_set([_RETURNED], _own("NO"))]
        head = [*self._declared(self._shared), binding, *start]
        return [*_at(old[0], head), *new, *_at(old[-1], [ast.Return(_name(_RESULT))])]

    def _outlined(self, name: str, body: list[ast.stmt], *arguments: str) -> ast.stmt:
        """An inner function that runs `body` on the variables of this one."""
        inner = (self._assigned.get(x, ()) for x in in_scope(body))
        names = assigned(body).union(*inner) - {_BLOCK, _TEST}
        function = ast.parse("def f(): pass").body[0]
        body = [*self._declared(names - self._globals), *body]
        vars(function).update(name=name, args=_arguments(*arguments), body=body)
        del function.lineno
        self._assigned[function] = names
        return function

    def _declared(self, shared: Collection[str]) -> list[ast.stmt]:
        """Declares the user's globals, and the variables `shared` with an outer function."""
        both = ast.Global(sorted(self._globals)), ast.Nonlocal(sorted(shared))
        return [x for x in both if x.names]

    def _dead(self, block: ast.stmt, live: Names) -> ast.expr:
        """The variables that an outlined `block` assigns, and that are not `live` after it."""
        needed = {_RESULT, _RETURNED, *(x for loop in self._loops for x in loop.flags)}
        return _constant(self._assigned[block] & (self._locals | self._flags) - live - needed)

    def _branch(
        self, test: ast.expr, yes: list[ast.stmt], no: list[ast.stmt], live: Names
    ) -> list[ast.stmt]:
        block = self._outlined(_BLOCK, [ast.If(_name(_GIVEN), yes or [ast.Pass()], no)], _GIVEN)
        return [block, ast.Expr(_call("branch", test, _name(_BLOCK), self._dead(block, live)))]

    def _jumped(self, jumps: set[type], exits: Exits) -> list[ast.stmt]:
        """Sets the flags that all these `jumps` set, and marks what matters after none of them.

        The two go together, so that no path can seem to go on with a variable that is marked.
        """
        flags = min((self._flags_of({jump}) for jump in jumps), key=len)
        live = exits.always.union(
            exits.on_break if ast.Break in jumps else (),
            exits.on_continue if ast.Continue in jumps else (),
        )
        names = self._locals if jumps == {ast.Return} else self._loops[-1].variables & self._locals
        return [*_set(flags, _own("YES")), *_set(names - live, _own("DEAD"))]

    def _block(
        self, old: Sequence[ast.stmt], after: Names, exits: Exits, jumps: Iterable[type] = ()
    ) -> list[ast.stmt]:
        """The statements `old`, each of which is skipped if one of the `jumps` has been made."""
        lives = [after]
        for node in reversed(old[1:]):
            lives.insert(0, live_before([node], lives[0], exits))
        new: list[ast.stmt] = []
        run: list[ast.stmt] = []
        jumps = set(jumps)
        for node, live in zip(old, lives, strict=False):
            more = _jumps([node])
            run += _at(node, self._statement(node, live, exits))
            if jumps and (more or node is old[-1]):
                flag = _name(self._loops[-1].skip if self._loops else _RETURNED)
                kept = live | exits.on_break | exits.on_continue
                run = _at(node, self._branch(flag, self._jumped(jumps, exits), run, kept))
            if more or node is old[-1]:
                new, run, jumps = new + run, [], jumps | more
            if isinstance(node, (ast.Break, ast.Continue, ast.Return)):
                break
        return new

    def _statement(self, node: ast.stmt, after: Names, exits: Exits) -> list[ast.stmt]:
        expressions = self._expressions
        if isinstance(node, ast.If):
            jumps = _jumps([node])
            live = after.union(
                exits.on_break if ast.Break in jumps else (),
                exits.on_continue if ast.Continue in jumps else (),
            )
            # What only a jump needs does not matter on a side that makes none, and may be unbound.
            unused = assigned([*node.body, *node.orelse]) & self._locals & live - after
            sides = node.body, node.orelse
            ends = [_set(() if _jumps(x) else unused - exits.always, _own("DEAD")) for x in sides]
            yes, no = (self._block(x, after, exits) + y for x, y in zip(sides, ends, strict=True))
            return self._branch(expressions.test(node.test), yes, no, live | exits.always)
        if isinstance(node, (ast.For, ast.While)):
            return self._loop(node, after, exits)
        if isinstance(node, (ast.Break, ast.Continue, ast.Return)):
            return self._jump(node, exits)
        if isinstance(node, (ast.With, ast.Try)):
            return self._protected(node, after, exits.within(node, after))
        if isinstance(node, ast.FunctionDef):
            if can_be_rewritten(node):
                rewrite(node)
            return [node]
        if isinstance(node, ast.AnnAssign):  # A variable that is shared cannot be annotated.
            node = ast.Assign([node.target], node.value) if node.value else ast.Pass()
        elif isinstance(node, ast.Assert):
            node.test = expressions.test(node.test)
            return self._branch(node.test, [], [ast.Assert(ast.Constant(False), node.msg)], after)
        return [
            ast.Pass() if isinstance(node, (ast.Global, ast.Nonlocal)) else expressions.visit(node)
        ]

    def _protected(self, node: ast.With | ast.Try, after: Names, exits: Exits) -> list[ast.stmt]:
        if isinstance(node, ast.With):
            node.items = list(map(self._expressions.visit, node.items))
            node.body = self._block(node.body, after, exits)
            return [node]
        jumps, live = _jumps(node.body), live_before(node.orelse, after, exits)
        node.body = self._block(node.body, live, exits)
        node.orelse = self._block(node.orelse, after, exits, jumps)
        for handler in node.handlers:
            # An error on the way out, as from the end of a ``with``, cancels a jump.
            cancelled = _set(self._flags_of(jumps), _own("NO"))
            handler.body = [*_at(handler, cancelled), *self._block(handler.body, after, exits)]
        node.finalbody = self._block(
            node.finalbody, after | exits.on_break | exits.on_continue, exits
        )
        return [node]

    def _flags_of(self, jumps: set[type]) -> list[str]:
        """The flags that any of these `jumps` sets."""
        if ast.Return in jumps:
            return [_RETURNED, *(flag for loop in self._loops for flag in loop.flags)]
        return self._loops[-1].flags[: 2 if ast.Break in jumps else 1] if jumps else []

    def _jump(self, node: ast.stmt, exits: Exits) -> list[ast.stmt]:
        new: list[ast.stmt] = []
        if isinstance(node, ast.Return):
            new = _set([_RESULT], self._expressions.visit(node.value or ast.Constant(None)))
        return [*new, *self._jumped({type(node)}, exits)]

    def _loop(self, node: ast.For | ast.While, after: Names, exits: Exits) -> list[ast.stmt]:
        inner, jumps = liveness.loop_exits(node, after, exits), _jumps(node.body)
        number = len(self._flags)
        loop = _LoopFlags(f"<skip {number}>", f"<stop {number}>", assigned([node]))
        stop = [loop.stop] * bool(jumps - {ast.Continue})
        live = inner.on_continue.union(after if ast.Break in jumps else (), stop)
        if isinstance(node, ast.While):  # The test may assign a variable for the body.
            live |= assigned([node.test])
        self._flags.update(loop.flags)
        self._loops.append(loop)
        # An iteration is run only if no flag is set, though a symbolic one would not show that.
        cleared = _set([loop.skip, *stop], _own("NO"))
        body = [*cleared, *self._block(node.body, inner.on_continue, inner)]
        self._loops.pop()
        if isinstance(node, ast.For):
            block = self._outlined(
                _BLOCK, [ast.Assign([node.target], _name(_GIVEN)), *body], _GIVEN
            )
            given = self._expressions.sequence(node.iter), _name(_BLOCK), _constant(stop)
            new = [block, ast.Expr(_call("for_loop", *given, self._dead(block, live)))]
        else:
            block, test = self._outlined(_BLOCK, body), node.test
            if stop:
                test = ast.BoolOp(ast.And(), [ast.UnaryOp(ast.Not(), _name(loop.stop)), test])
            new = [block, self._outlined(_TEST, [ast.Return(self._expressions.test(test))])]
            new += [
                ast.Expr(_call("while_loop", _name(_TEST), _name(_BLOCK), self._dead(block, live)))
            ]
        rest = self._block(node.orelse, after, exits)
        if rest and stop:
            kept = after | exits.on_break | exits.on_continue | exits.always
            rest = self._branch(_name(loop.stop), [], rest, kept)
        return [*_set(stop, _own("NO")), *new, *rest]
