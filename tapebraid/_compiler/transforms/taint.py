"""Taint analysis: finds, entry by entry, what some unknown values can have an influence on."""

from collections.abc import Collection, Sequence
from functools import reduce

import numpy as np

from tapebraid._compiler.ir.core import CONSTANT, Instruction, Node, Program
from tapebraid._compiler.ir.graph import between
from tapebraid._compiler.ir.rearrange import Rearrange
from tapebraid._compiler.ir.static_gather import StaticGather
from tapebraid._compiler.ir.types import ArrayType, NDArray
from tapebraid._compiler.primitives.elementwise import Ufunc, Where
from tapebraid._compiler.primitives.exact import Restated
from tapebraid._compiler.primitives.reductions import Reduce


def tainted(
    sources: Collection[Node], outputs: Sequence[Node], *, through_loops: bool = True
) -> list[NDArray]:
    """For each output, a mask of the entries that may depend on the `sources`.

    An operation that is not followed entry by entry taints its whole result. But without
    `through_loops`, one with sub-programs taints nothing.
    """
    masks: dict[Node, NDArray] = {x: np.ones(x.shape, bool) for x in sources}

    def mask_of(node: Node) -> NDArray:
        return masks[node] if node in masks else np.broadcast_to(False, node.shape)

    for node in between(list(sources), outputs):
        if any(arg in masks for arg in node.args) and (through_loops or not node.op.subprograms):
            mask = _passed_on(node, list(map(mask_of, node.args)))
            if mask.any():
                masks[node] = np.broadcast_to(mask, node.shape)
    return list(map(mask_of, outputs))


def _passed_on(node: Node, masks: Sequence[NDArray]) -> NDArray:
    """The taint of `node`, given that of its arguments. It may need to be broadcast."""
    op = node.op
    if isinstance(op, (StaticGather, Rearrange)):
        return np.asarray(op.on_point(*masks))
    if type(op) is Restated:
        return masks[0]
    if type(op) is Where and node.args[0].op is CONSTANT:
        return np.where(node.args[0].value, masks[1], masks[2])
    if type(op) is Reduce:
        return np.asarray(masks[0].any(op.axes))
    return np.asarray(reduce(np.logical_or, masks) if op.pointwise else True)


def keeps_nan(sources: Collection[Node], outputs: Sequence[Node]) -> bool:
    """Whether NaN in the `sources` is sure to show in each entry of the outputs that they affect.

    That is so unless it meets a decision, an index, or an operation such as `np.fmax`.
    """
    reached = set(sources)
    for node in between(list(sources), outputs):
        kinds = {ArrayType(arg.shape, arg.dtype) for arg in node.args if arg in reached}
        if _swallows_nan(node, kinds):
            return False
        reached.add(node)
    return all(x.dtype.kind in "fc" for x in sources)


def _swallows_nan(line: Node | Instruction, kinds: set[ArrayType]) -> bool:
    """Whether an operation can make a number of the NaN in arguments of these `kinds`."""
    op = line.op
    if line.dtype.kind in "biu":
        return True
    if type(op) is Ufunc or type(op) is Reduce:
        return op.function in (np.fmax, np.fmin, np.copysign)
    # Arguments may be matched to the inputs of a sub-program in any way, and may be given to it row
    # by row. So every input that has one of their types is suspect.
    kinds = kinds | {ArrayType(shape[1:], dtype) for shape, dtype in kinds}
    while op.subprograms:
        results = [_results_with_nan(program, kinds) for program in op.subprograms]
        if None in results:
            return True
        # A result may be fed back as an input.
        if (more := kinds.union(*filter(None, results))) == kinds:
            break
        kinds = more
    return False


def _results_with_nan(program: Program, kinds: set[ArrayType]) -> set[ArrayType] | None:
    """The types of the results that NaN in inputs of these `kinds` reaches; None if it is lost."""
    reached = {i for i, kind in enumerate(program.inputs) if kind in kinds}
    for i, line in enumerate(program.body, len(program.inputs)):
        if given := {program.types[j] for j in line.args if j in reached}:
            if _swallows_nan(line, given):
                return None
            reached.add(i)
    return {program.types[i] for i in program.outputs if i in reached}
