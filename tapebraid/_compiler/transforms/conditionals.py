"""Combines the two sides of a branch, and skips a costly side where it is not taken.

Short sides are both computed, and one is selected. A side that is skipped becomes a loop with a
count of 1 or 0, so that its derivatives are skipped too.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import takewhile

import numpy as np

from tapebraid._compiler.ir.control_flow import COUNT
from tapebraid._compiler.ir.core import Item, Node, constant, placeholder
from tapebraid._compiler.ir.graph import (
    ancestors,
    between,
    extract_program,
    producer,
    remade,
    replaced,
)
from tapebraid._compiler.ir.recording import current
from tapebraid._compiler.ir.types import OBJECT
from tapebraid._compiler.primitives.elementwise import Cast, Ufunc, Where
from tapebraid._compiler.primitives.exact import LIBM
from tapebraid._compiler.primitives.gather import Gather, Put
from tapebraid._compiler.primitives.integers import is_distinct, is_inside
from tapebraid._compiler.transforms.loops import UserLoop
from tapebraid._compiler.transforms.updates import at_positions, with_updates

Side = Sequence[Node | None]
"""The values that one side of a branch gives. None stands for one that does not matter there."""

_LEAST_SKIPPED, _LEAST_SHARE = 400, 0.2
"""A side is skipped if it has so much work, and this share of all the work."""

_MOST_CONDITIONS = 64
"""With more conditions than this, none is likely to guard a large share of the work."""


def negated(condition: Node) -> Node:
    return Ufunc(np.logical_not).make([condition], (), condition.dtype)


def _as_count(condition: Node) -> Node:
    return Cast(COUNT.dtype).make([condition], *COUNT)


def _zeros(like: Node) -> Node:
    return constant(np.zeros(like.shape, like.dtype), own=True)


def selected(condition: Node, a: Side, b: Side, before: Side, since: int) -> list[Node | None]:
    """The values `a` where `condition` holds, and `b` elsewhere.

    The sides began with the node of the order `since`. `before` has the arrays that they update.
    """
    behind = [set(ancestors(filter(None, side), since=since)) for side in (a, b)]
    own = [{x for x in one - other if x.order >= since} for one, other in (behind, behind[::-1])]
    loops = [x for nodes in own for x in nodes if isinstance(x.op, UserLoop)]
    if not loops:
        versions: dict[Node, Node] = {}
        both = zip(a, b, strict=True)
        found = [_where(condition, x, y, own, versions) if x and y else x or y for x, y in both]
        new = iter(replaced(list(filter(None, found)), versions, since))
        return [x and next(new) for x in found]
    # A loop that is not reached might never end, so it cannot be run in any case.
    found = [x if x is y else z or _zeros(x or y) for x, y, z in zip(a, b, before, strict=True)]  # type: ignore[arg-type]
    for test, side, nodes in ((condition, a, own[0]), (negated(condition), b, own[1])):
        if places := [i for i, x in enumerate(side) if x and x is not found[i]]:
            given = [(found[i], before[i], side[i]) for i in places]
            for i, x in zip(places, _once_if(test, loops[0].args[0], given, nodes), strict=True):
                found[i] = x
    return found


def _once_if(
    condition: Node,
    anchor: Node,
    values: Sequence[tuple[Node | None, Node | None, Node | None]],
    nodes: set[Node],
) -> list[Node]:
    """Compute the loops among `nodes`, and all that follows from them, only if `condition` holds.

    Each of `values` has what it is otherwise, the array that it updates if any, and the new value.
    """
    first, ends = ([x for value in values if (x := value[i])] for i in (0, 2))
    counter, state = placeholder(*COUNT), [placeholder(x.shape, x.dtype) for x in first]
    new = {old: x for (_, old, _), x in zip(values, state, strict=True) if old}
    for node in sorted(nodes - new.keys(), key=lambda node: node.order):
        args = [new.get(arg, arg) for arg in node.args]
        if isinstance(node.op, UserLoop):
            args[0] = counter
        new[node] = remade(node, args)
    ends = with_updates([counter, *state], [new.get(x, x) for x in ends])
    body, free = extract_program([counter, *state], ends)
    op = UserLoop(body, len(state), 1, True, is_counted=True, is_tested=False)
    return op.items(Node(op, (anchor, _as_count(condition), *first, *free), (), OBJECT))[:-1]


def _where(
    condition: Node, a: Node, b: Node, own: Sequence[set[Node]], versions: dict[Node, Node]
) -> Node:
    """``where(condition, a, b)``. If the two update one array, only those entries are selected.

    `versions` is then given, for the array after each update, the one that takes its place.
    """

    def choose(x: Node, y: Node) -> Node:
        return Where().make([condition, x, y], x.shape, x.dtype)

    if (
        a.dtype == bool
        and not a.shape
        and a.equals(1) != b.equals(1)
        and a.equals(0) != b.equals(0)
    ):
        return condition if a.equals(1) else negated(condition)
    (yes, array), (no, other) = _updates(a, own[0]), _updates(b, own[1])
    if array is not other:
        return choose(a, b)

    def update(index: Node, values: Node, *old: Node) -> None:
        nonlocal array
        array = Put().make([array, index, values], a.shape, a.dtype)
        versions.update((x, array) for x in old if x is not array)

    def is_alike(x: tuple[Node, Node], y: tuple[Node, Node]) -> bool:
        """Whether two updates can be one: at the same place, and needing no other update."""
        read = ancestors(
            [x[1].args[2], y[1].args[2]], since=min(z.order for side in own for z in side)
        )
        return x[1].args[1] is y[1].args[1] and not any(
            type(z.op) is Put for z in _among(read, own)
        )

    while yes and no and is_alike(yes[-1], no[-1]):
        (x, put), (y, twin) = yes.pop(), no.pop()
        update(put.args[1], choose(put.args[2], twin.args[2]), x, y)
    for side, order in ((yes, 1), (no, -1)):
        for x, put in reversed(side):
            _, index, values = put.args
            # Where the side is not taken, its update writes the old values back. Its index may
            # then repeat a position, if only by being clipped, and that would count a bar twice.
            if index.size > 1 and not (is_distinct(index) and is_inside(index, array.size)):
                harmless = constant(np.arange(index.size).reshape(index.shape))
                index = choose(*(index, harmless)[::order])
            old = Gather().make([array, index], index.shape, a.dtype)
            update(index, choose(*(values, old)[::order]), x)
    return array


def _among(nodes: Sequence[Node], sets: Sequence[set[Node]]) -> list[Node]:
    return [x for x in nodes if any(x in each for each in sets)]


def _updates(node: Node, own: set[Node]) -> tuple[list[tuple[Node, Node]], Node]:
    """The `own` nodes by which `node` updates an array, the last first, and that array.

    Each comes with its form as a `Put`.
    """
    found = []
    while (
        node in own
        and current.get().loop_depth
        and (put := at_positions(node, node.args)).op == Put()
        and put.args[1].size <= node.size
    ):
        found.append((node, put))
        node = put.args[0]
    return found, node


# Skipping what only one side of a selection needs

_Guard = tuple[tuple[Node, bool, int], ...]
"""Conditions with the outcomes on which a value is needed, the outermost first.

Each has the number of selections by the same condition that come before, as those of the earlier
stages of a Runge-Kutta step do.
"""


def with_sides_skipped(inputs: Sequence[Node], anchor: Node, outputs: Sequence[Node]) -> list[Node]:
    """`outputs`, where costly work on the `inputs` is done only if a selection takes it."""
    while side := _costly_side(inputs, outputs):
        (condition, outcome, _), nodes = side
        users = [x for x in ancestors(outputs) if x not in nodes]
        ends = list(dict.fromkeys(arg for x in users for arg in x.args if arg in nodes))
        given = list(dict.fromkeys(arg for x in nodes for arg in x.args if arg not in nodes))
        own = [placeholder(*COUNT), *(placeholder(x.shape, x.dtype) for x in ends), *given]
        body = extract_program(own, ends)[0]
        op = UserLoop(body, len(ends), 1, True, is_counted=True, is_tested=False)
        count = _as_count(condition if outcome else negated(condition))
        results = op.items(op.make([anchor, count, *map(_zeros, ends), *given]))
        outputs = replaced(outputs, dict(zip(ends, results, strict=False)))
    return list(outputs)


def _work(node: Node) -> int:
    """Roughly the operations on single numbers. A loop is skipped already, or is quick to end."""
    op = node.op
    if isinstance(op, UserLoop) or type(op) is Item:
        return 0
    if op.pointwise:
        return node.size * (10 if isinstance(op, Ufunc) and op.function.__name__ in LIBM else 1)
    is_dear = op.costly or op.multiple_results
    return 100 + 10 * max(x.size for x in node.args) if is_dear and not op.transparent else 0


def _is_selection(node: Node) -> bool:
    return type(node.op) is Where and not node.args[0].shape


def _costly_side(
    inputs: Sequence[Node], outputs: Sequence[Node]
) -> tuple[tuple[Node, bool, int], dict[Node, None]] | None:
    """The innermost side that is worth skipping, and its nodes; or None."""
    nodes = between(inputs, outputs)
    conditions = {x.args[0] for x in nodes if _is_selection(x)}
    if not 0 < len(conditions) <= _MOST_CONDITIONS:
        return None
    least = max(_LEAST_SKIPPED, _LEAST_SHARE * sum(map(_work, nodes)) / len(conditions))
    depths: dict[Node, Counter[Node]] = defaultdict(Counter)
    for node in nodes:
        for arg in node.args:
            depths[node] |= depths[arg]
        depths[node].update(node.args[:1] if _is_selection(node) else ())
    # A look-up in a constant table stays outside, where its cotangent need not fill the table.
    varying = {*inputs, *nodes}
    lookups = (x for x in nodes if type(x.op) is Gather and x.args[0] not in varying)
    guards: dict[Node, _Guard] = dict.fromkeys([*outputs, *lookups], ())
    for node in reversed(nodes):
        for n, arg in enumerate(node.args):
            guard = guards[node]
            if n and _is_selection(node):
                guard = (*guard, (node.args[0], n == 1, depths[node][node.args[0]]))
            pairs = zip(guard, guards.get(arg, guard), strict=False)
            guards[arg] = tuple([x for x, _ in takewhile(lambda pair: pair[0] == pair[1], pairs)])
    work = Counter[_Guard]()
    for node in nodes:
        work.update({guards[node][:n]: _work(node) for n in range(1, len(guards[node]) + 1)})
    guard = max((x for x, total in work.items() if total >= least), key=len, default=())
    if not guard:
        return None
    # A result stays with the operation that gives it, if that is needed elsewhere too.
    return guard[-1], dict.fromkeys(x for x in nodes if guards[producer(x)][: len(guard)] == guard)
