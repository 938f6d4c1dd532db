"""Finds the smallest set of values from which some others can be computed: a minimum cut."""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Sequence

from tapebraid._compiler.ir.core import Node

_Port = tuple[Node | None, bool]
"""The entrance (False) or the exit (True) of a node. None has the sink and the source."""
_SOURCE, _SINK = (None, True), (None, False)


def cheapest_cut(
    nodes: Sequence[Node],
    sources: Collection[Node],
    wanted: Collection[Node],
    price: Callable[[Node], float],
) -> list[Node]:
    """The `nodes` of least total `price` that lie on all paths from `sources` to those `wanted`.

    `nodes` are in topological order. Of equally cheap cuts, it is the one nearest the sources.
    """
    room: dict[_Port, dict[_Port, float]] = defaultdict(dict)

    def link(a: _Port, b: _Port, capacity: float = math.inf) -> None:
        room[a][b], room[b][a] = capacity, 0.0

    inside = set(nodes)
    for node in nodes:
        link((node, False), (node, True), price(node))
        for origin in [None] if node in sources else filter(inside.__contains__, node.args):
            link((origin, True), (node, False))
        if node in wanted:
            link((node, True), _SINK)
    # Edmonds and Karp: fill the shortest path that has room, until there is none.
    while _SINK in (before := _reached(room)):
        path: list[_Port] = [_SINK]
        while path[-1] != _SOURCE:
            path.append(before[path[-1]])
        edges = list(zip(path[1:], path, strict=False))
        flow = min(room[a][b] for a, b in edges)
        for a, b in edges:
            room[a][b] -= flow
            room[b][a] += flow
    return [node for node in nodes if (node, False) in before and (node, True) not in before]


def _reached(room: dict[_Port, dict[_Port, float]]) -> dict[_Port, _Port]:
    """The ports that more could flow to, each with the one before it on a shortest path."""
    before: dict[_Port, _Port] = {_SOURCE: _SOURCE}
    pending = deque(before)
    while pending and _SINK not in before:
        here = pending.popleft()
        for port, capacity in room[here].items():
            if capacity > 0 and port not in before:
                before[port] = here
                pending.append(port)
    return before
