"""Double precision for our own calls, whatever the user's JAX settings are."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import jax
import jax.experimental
import numpy as np

# JAX 0.8 moved enable_x64 out of jax.experimental.
_enable_x64 = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]


def double() -> AbstractContextManager[Any]:
    """A context in which JAX has 64-bit types. It holds for this thread only."""
    context: AbstractContextManager[Any] = _enable_x64(True)
    return context


@contextmanager
def compiling() -> Iterator[None]:
    """`double`, and with ``jax_disable_jit`` off, since that setting keeps loops from tracing."""
    with double(), jax.disable_jit(False):
        yield


def warn_of_rounded(constants: Iterable[Any], name: str) -> None:
    """Warn if a function reads a JAX array that lost digits by being made in single precision."""
    for array in constants:
        if isinstance(array, jax.Array) and array.dtype in (np.float32, np.complex64):
            # Whole numbers, halves and the like end in zero bits, and have lost nothing.
            bits = np.ascontiguousarray(array).reshape(-1).view(np.uint32)
            if (bits & 0xF).any():
                warnings.warn(
                    f"The state is in double precision, but {name} reads a JAX array of type "
                    f"{array.dtype} and shape {array.shape}, which has 7 digits. Outside a solve, "
                    "jax.numpy rounds to single precision: make constants with NumPy.",
                    stacklevel=2,
                )
                return
