"""A solve as one differentiable call in JAX or PyTorch. Each is imported on first use.

So is the rest of this folder, which would otherwise load the compiler with the package.
"""

from collections.abc import Callable
from typing import Any

from tapebraid._extras import require
from tapebraid._model.problem import Problem


def as_jax(problem: Problem, **options: Any) -> Callable[[Any], tuple[Any, Any]]:
    """A function ``p -> (J, final)`` of JAX arrays, for ``jax.grad``, ``jit`` and ``vmap``.

    Parameters
    ----------
    problem : Problem
        Its step may be of any kind: it need not be written in JAX.
    **options
        Those of `solve`, except `gradient`.

    Returns
    -------
    callable
        J has shape (), and is 0 if the problem has no objective. `final` is the last state, or
        the packed form of an opaque one. Both have first derivatives in reverse mode, and
        neither is more precise than `p`.
    """
    from tapebraid._frameworks.solver import WrappedProblem

    wrapped = WrappedProblem(problem, options)
    require("jax", "jax", "tb.as_jax")
    from tapebraid._frameworks.with_jax import wrap

    return wrap(wrapped)


def as_torch(problem: Problem, **options: Any) -> Callable[[Any], tuple[Any, Any]]:
    """A function ``p -> (J, final)`` of PyTorch tensors, for ``backward()``.

    Parameters
    ----------
    problem : Problem
        Its functions are given NumPy arrays, as in any solve.
    **options
        Those of `solve`, except `gradient`.

    Returns
    -------
    callable
        As for `as_jax`. The results are on the device of `p`.
    """
    from tapebraid._frameworks.solver import WrappedProblem

    wrapped = WrappedProblem(problem, options)
    require("torch", "torch", "tb.as_torch")
    from tapebraid._frameworks.with_torch import wrap

    return wrap(wrapped)
