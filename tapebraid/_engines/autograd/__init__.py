"""The bridge to autograd, for the derivatives that our own tracer cannot produce.

A function written with ``autograd.numpy`` is traced like plain NumPy: `in_numpy` finds the NumPy
function behind each of autograd's wrappers. Autograd itself is needed only for a user's primitives,
whose rules were given with ``defvjp`` and ``defjvp``, and for functions that call
``autograd.grad``. `vjp` and `jvp` differentiate those.

Autograd calls a value that it is tracing a *box*.
"""

import sys
from collections.abc import Callable
from functools import cache
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
from autograd.builtins import tuple as traced_tuple
from autograd.core import add_outgrads
from autograd.extend import JVPNode, VJPNode
from autograd.numpy.numpy_boxes import ArrayBox
from autograd.tracer import getval, isbox, new_box
from autograd.util import toposort

from tapebraid._engines.autograd.linearization import mapped
from tapebraid._errors import AdjointError, NoTangentError, TapebraidError
from tapebraid._vectors.static import is_fixed, is_setting
from tapebraid._vectors.tree import Structure, Tree, flatten

_MIRROR = "autograd.numpy"
_SOUND = (np.einsum, np.real_if_close)
"""NumPy functions for which our tracer has no rule in some cases, and may borrow autograd's.

Autograd's rules for other such functions ignore options, or are wrong at special points.
"""
_TRACED_SPECIALS = ("erf", "erfc", "expit", "logit")
"""The functions of ``autograd.scipy.special`` that we trace. The rest keep autograd's rules."""
_ARRAY = Structure()
_LEVEL = -0.5
"""The nesting level of our boxes, which is outside any trace that the user's function starts.

Autograd numbers nested traces from 0 with a global counter, which is not safe with threads.
"""


def _at(module: str, name: str) -> Any:
    """The attribute `name` of `module`; None if there is none, or the module is not imported."""
    return getattr(sys.modules.get(module), name, None)


def in_numpy(value: Any, module: ModuleType | None = None, name: str = "") -> Any:
    """The NumPy or SciPy function that autograd's wrapper `value` stands for, or None.

    If `value` was read as the attribute `name` of `module`, it is looked up by that name.
    """
    if module is not None:
        inside = module.__name__.startswith(_MIRROR)
        return _at(module.__name__.removeprefix("autograd."), name) if inside else None
    if (
        type(value) is FunctionType
        and _at(_MIRROR, name := getattr(value, "__name__", "")) is value
    ):
        return _at("numpy", name)
    inner = getattr(value, "fun", None)
    is_numpys = str(getattr(inner, "__module__", "")).startswith("numpy")
    if isinstance(inner, np.ufunc):
        is_numpys = inner.__name__ in _TRACED_SPECIALS or _at("numpy", inner.__name__) is inner
    return inner if is_numpys and is_own(value) else None


def primitive_for(function: Any) -> Any:
    """The autograd primitive whose rules differentiate `function`, or None.

    That is `function` itself if it is a primitive, and its wrapper if it is in `_SOUND`.
    """
    if type(function) is FunctionType and hasattr(function, "_is_autograd_primitive"):
        return function
    return _at(_MIRROR, function.__name__) if function in _SOUND else None


def is_own(function: Any) -> bool:
    """Whether `function` is part of autograd, or was made by it."""
    return str(getattr(function, "__globals__", {}).get("__name__")).startswith("autograd")


def _run(rule: Callable[[], Any], missing: type[AdjointError]) -> Any:
    """Call `rule`, which runs autograd, and report its failure as an `AdjointError` with a remedy.

    Autograd raises KeyError or NotImplementedError for a rule that it lacks. These become
    `missing`, so that the caller can tell a missing tangent from a faulty one. The original is kept
    as the cause.
    """
    try:
        return rule()
    except TapebraidError:
        raise
    except Exception as error:
        kind = missing if isinstance(error, (KeyError, NotImplementedError)) else AdjointError
        what = "forward rule" if missing is NoTangentError else "rule"
        raise kind(
            f"autograd has no {what} for it as it is called, or that rule fails "
            f"({type(error).__name__}: {str(error)[:200]}). Give it one with autograd.extend's "
            "defvjp and defjvp. A rule must sum over the axes along which an argument is broadcast"
        ) from error


def _on_boxes(
    function: Callable[..., Tree], form: Structure, boxes: list[Any], constants: Any
) -> tuple[Any, Structure]:
    """Call `function` on the arguments of this `form` whose leaves are `boxes`.

    Returns one value that holds all of the result, and the result's structure. The value is an
    array if the result is, and otherwise a flat tuple.
    """
    result = function(*(boxes if form is _flat(len(boxes)) else form.build(boxes)), *constants)
    if type(result) is ArrayBox and _is_inexact(result._value):
        return result, _ARRAY
    results, structure = flatten(mapped(lambda x: x, result), is_setting)
    if any(np.asarray(getval(x)).dtype.hasobject for x in results):
        raise TypeError("a function of plain NumPy made an array of objects")
    return traced_tuple([1.0 * x for x in results]), structure


def _is_inexact(x: Any) -> bool:
    return (type(x) is np.ndarray or isinstance(x, np.generic)) and x.dtype.kind in "fc"


@cache
def _flat(count: int) -> Structure:
    return Structure.of((0.0,) * count)


def _leaves_of(args: Tree) -> tuple[list[Any], Structure]:
    """Floating-point copies of the leaves of `args`, and its structure."""
    if type(args) is tuple and all(map(_is_inexact, args)):
        return [x.copy()[()] for x in args], _flat(len(args))
    leaves, form = flatten(args, is_fixed)
    return [np.multiply(x, 1.0) for x in leaves], form


def _backwards(seed: Any, end: Any) -> dict[Any, Any]:
    """Autograd's reverse pass from the node `end`. Returns the adjoint of each root it reaches."""
    sums = {end: (seed, False)}
    for node in toposort(end) if any(x.parents for x in end.parents) else [end]:
        if node.parents:
            for parent, term in zip(node.parents, node.vjp(sums.pop(node)[0]), strict=False):
                sums[parent] = add_outgrads(sums.get(parent), term)
    return {root: total for root, (total, _) in sums.items()}


def _fitted(found: Any, like: Any) -> Any:
    """The adjoint `found` that a rule returned, in the shape and dtype of the argument `like`."""
    if isbox(found):
        raise AdjointError(
            "a traced value reached it in a keyword argument or a closure, where autograd does not "
            "follow it. Pass it as a positional argument of its own"
        )
    found = np.asarray(found)
    if found.shape == like.shape and found.dtype == like.dtype:
        return np.conj(found)  # It is a new array even if it is real.
    if found.squeeze().shape != np.squeeze(like).shape and (found.ndim or found):
        raise AdjointError(
            f"its rule gave a bar of shape {found.shape} for an argument of shape {like.shape}. A "
            "rule must sum over the axes along which an argument is broadcast"
        )
    found = np.conj(found) if like.dtype.kind == "c" else found.real
    return np.resize(found, like.shape).astype(like.dtype)[()]


def vjp(function: Callable[..., Tree], args: Tree, constants: Any, bar: Tree) -> Any:
    """The adjoint of each of `args`, given the adjoint `bar` of the result.

    Our adjoints are transposes under Re<x, y>, and autograd's are their complex conjugates. So the
    seeds are conjugated on the way in, and the results on the way out.
    """
    leaves, form = _leaves_of(args)
    boxes = [new_box(x, _LEVEL, VJPNode.new_root()) for x in leaves]
    end, structure = _run(lambda: _on_boxes(function, form, boxes, constants), AdjointError)
    seed: Any
    if structure is _ARRAY:
        seed = _seed(bar, end._value)
    else:
        seed = tuple(map(_seed, structure.leaves(bar, zeros=True), getval(end)))
    bars = _run(lambda: _backwards(seed, end._node), AdjointError) if isbox(end) else {}
    found = [_fitted(bars.get(box._node, 0), x) for box, x in zip(boxes, leaves, strict=True)]
    return tuple(found) if form is _flat(len(found)) else form.build(found)


def _seed(bar: Any, result: Any) -> Any:
    """Autograd's adjoint for a leaf of the result, as a new array of at least its shape."""
    if _is_inexact(bar) and bar.shape == np.shape(result) and bar.dtype == np.result_type(result):
        return np.conj(bar)
    return np.conj(0 * np.real(result) + (0 if bar is None else bar))


def jvp(function: Callable[..., Tree], args: Tree, constants: Any, tangents: Tree) -> Any:
    """The tangent of the result, given the `tangents` of `args`."""
    leaves, form = _leaves_of(args)
    boxes = [
        new_box(x, _LEVEL, JVPNode.new_root(0 * x + (0 if dx is None else dx)))
        for dx, x in zip(form.leaves(tangents, zeros=True), leaves, strict=True)
    ]
    end, structure = _run(lambda: _on_boxes(function, form, boxes, constants), NoTangentError)
    if structure is _ARRAY:
        return np.array(end._node.g)[()]
    dots = end._node.g if isbox(end) else [0 * x for x in end]
    return structure.build(np.array(dot)[()] for dot in dots)
