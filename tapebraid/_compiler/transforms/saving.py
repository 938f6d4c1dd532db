"""The pass that chooses what a forward run saves for the adjoint, and what is computed again.

Memory is slower than most arithmetic. So only the costly results are saved, along with those
entries of the input from which the adjoint can compute the rest. On a large grid, any smaller set
of values that does as well is saved in their place.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tapebraid._compiler.ir.boxes import is_large
from tapebraid._compiler.ir.core import CONSTANT, Node, placeholder
from tapebraid._compiler.ir.graph import ancestors, between, producer, rewritten
from tapebraid._compiler.ir.passes import report_graph
from tapebraid._compiler.ir.rearrange import wants_tables
from tapebraid._compiler.ir.static_gather import ZERO, StaticGather, static_gather
from tapebraid._compiler.ir.types import NDArray
from tapebraid._compiler.primitives.elementwise import Ufunc
from tapebraid._compiler.primitives.gather import Gather, ScatterAdd, StaticScatterAdd
from tapebraid._compiler.primitives.reductions import Reduce
from tapebraid._compiler.transforms.cuts import cheapest_cut
from tapebraid._compiler.transforms.rounding import is_curve, is_decision

_STORED_ANYWAY, _STORED_FOR_IT = 4, 5
"""The price of saving an entry that is in memory already, and one that is not."""

_MOST_CURVES = 32
"""Up to so many sines or the like are quicker to read from a loop's tape than to compute again."""


class Saving(NamedTuple):
    """The link between a forward graph and its backward graph."""

    saved: list[Node]
    """The values that the forward program must store."""
    restored: list[Node]
    """A new input of the backward program for each of them."""
    backward: list[Node]
    """The outputs of the backward graph, which now read `restored`."""


def choose_saved(
    state: Sequence[Node], others: Sequence[Node], forward: Sequence[Node], backward: Sequence[Node]
) -> Saving:
    """Decide what the `backward` outputs are given of the run that computed the `forward` ones.

    `state` are the inputs that are gone by the time of the backward run.
    `others` are the remaining inputs that change from run to run, which the backward run has too.
    """
    varying = between([*state, *others], forward)
    # A value that feeds a decision is saved if computing it again might round differently, for
    # the backward run would then differentiate a branch that the forward run did not take.
    deciding = set(ancestors(filter(is_decision, varying)))
    is_grid = len(state) > 1 or (is_large(state[0].shape) and not wants_tables())
    if is_grid:  # A saved maximum may be compared with an argument that is computed again.
        deciding.update(ancestors(filter(_compares_two_values, ancestors(backward))))
    kept = {x for x in varying if x.op.costly or (x in deciding and not _is_reproducible(x))}
    if tuples := {x for x in varying if x.op.multiple_results}:
        # The backward graph may read results that the forward one ignores, such as eigenvectors.
        kept.update(x for x in ancestors(backward) if producer(x) in tuples)
    needed = ancestors(backward, kept)
    if is_grid:
        saved = _fewest_entries(state, kept, {*varying, *state}, needed, backward)
        restored = [placeholder(node.shape, node.dtype) for node in saved]
        new = dict(zip(saved, restored, strict=True))
    else:
        saved, restored, new = _with_entries_read(*state, kept=kept, needed=needed)
    report_graph("saving", [*state, *others], saved)
    return Saving(saved, restored, rewritten(backward, lambda node, args: new.get(node)))


def choose_taped(
    state: Sequence[Node],
    unstable: Sequence[Node],
    bars: Sequence[Node],
    forward: Sequence[Node],
    backward: Sequence[Node],
    trips: int,
) -> Saving:
    """Like `choose_saved`, for one of about so many `trips` through the body of a loop.

    `state` are the carried inputs, and `bars` are those of the backward run alone. The invariants
    are still there when that runs. But an outer loop must tape the `unstable` ones for this.
    """
    own = set(ancestors(forward))
    late = {*bars, *between(bars, backward)}
    # A rule's own operations with several results, such as its solves, stay in the backward run.
    tuples = [x for x in ancestors(backward) if x.op.multiple_results and x not in own]
    late.update(tuples, between(tuples, backward))
    ahead = {x for x in ancestors(backward) if x not in late and not x.op.multiple_results}

    def is_kept(x: Node) -> bool:
        if type(x.op) is Gather and x.args[0] in unstable:
            return x.args[0].size > trips * x.size
        if is_curve(x) and x in own and x.size <= _MOST_CURVES:
            return True
        # A maximum is compared with its arguments, which must have come from the same run.
        return (x.op.costly and producer(x) in own) or _compares_two_values(x)

    kept = set(filter(is_kept, ahead))
    saved = _fewest_entries(state, kept, ahead, ancestors(backward, kept), backward)
    new = {node: placeholder(node.shape, node.dtype) for node in saved}
    return Saving(saved, list(new.values()), rewritten(backward, lambda node, args: new.get(node)))


def _with_entries_read(
    state: Node, *, kept: set[Node], needed: Sequence[Node]
) -> tuple[list[Node], list[Node], dict[Node, Node]]:
    """For a vector `state`: what is saved, what restores it, and what those replace."""
    saved = [node for node in needed if node in kept]
    restored = [placeholder(node.shape, node.dtype) for node in saved]
    new = dict(zip(saved, restored, strict=True))
    read = _entries_read(state, [node for node in needed if node not in kept])
    if read.any():
        read |= 2 * read.sum() > state.size  # Copying all is quicker than selecting most.
        saved.append(static_gather([state], np.flatnonzero(read), state.dtype))
        restored.append(placeholder(saved[-1].shape, state.dtype))
        places = np.where(read, np.cumsum(read) - 1, ZERO)
        new[state] = static_gather(restored[-1:], places, state.dtype)
    return saved, restored, new


def _fewest_entries(
    state: Sequence[Node],
    kept: set[Node],
    ahead: set[Node],
    needed: Sequence[Node],
    backward: Sequence[Node],
) -> list[Node]:
    """The smallest set of the values `ahead` that gives the `backward` run all that it reads.

    The gradient by a material, for one, may need a single curl and not the three fields behind it.
    """
    sources, lost = {*state, *kept}, dict[Node, None]()
    for node in needed:
        if node in sources or (node in ahead and not lost.keys().isdisjoint(node.args)):
            lost[node] = None
    wanted = {*backward, *(arg for node in needed if node not in lost for arg in node.args)}

    def price(node: Node) -> int:
        entries = max(node.size, 1) * (1 + (node.dtype.kind == "c"))
        return entries * (_STORED_ANYWAY if node in sources else _STORED_FOR_IT)

    return cheapest_cut(list(lost), sources, wanted, price)


def _entries_read(vector: Node, readers: Sequence[Node]) -> NDArray:
    """A mask of the entries of `vector` that any of the `readers` takes as an argument."""
    read = np.zeros(vector.size, bool)
    for node in readers:
        if vector not in node.args:
            continue
        if isinstance(node.op, StaticGather):
            read[node.op.parts[node.args.index(vector)][1]] = True
        else:
            read[:] = True
    return read


def _compares_two_values(node: Node) -> bool:
    is_equality = isinstance(node.op, Ufunc) and node.op.function is np.equal
    return is_equality and is_decision(node) and all(x.op is not CONSTANT for x in node.args)


def _is_reproducible(node: Node) -> bool:
    """Whether `node` is sure to get the same bits in two different programs.

    The order of a floating-point sum depends on how its loop is vectorised, and complex arithmetic
    is expanded into products and sums that may be fused.
    """
    if isinstance(node.op, Reduce) and node.op.function is np.add:
        return bool(node.dtype.kind not in "fc")
    if isinstance(node.op, Ufunc):
        return bool(node.dtype.kind != "c")
    return node.dtype.kind not in "fc" or not isinstance(node.op, (StaticScatterAdd, ScatterAdd))
