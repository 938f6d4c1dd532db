"""The table of backends. Each is a folder with a `BACKEND`, imported when it is first needed."""

import importlib
import sys
from typing import Any, NamedTuple

from tapebraid._comm import forks
from tapebraid._engines.backend import Backend
from tapebraid._extras import require


class Folder(NamedTuple):
    """What is known of a backend without importing it."""

    name: str
    needs: str | None = None
    """The library that it imports, which is also the extra that brings it."""
    vectorized: bool = True
    """Whether it takes functions that are written for a batch."""


DEFAULT = "autograd"
FOLDERS = {
    DEFAULT: Folder("compiled"),
    "jax": Folder("jax", needs="jax", vectorized=False),
}
"""By the value of ``backend=``."""


def check(name: Any, *, vectorized: bool = False) -> None:
    """Refuse options of a decorator that no backend takes."""
    if name not in (names := tuple(FOLDERS)):
        raise ValueError(
            f"backend must be one of {names}, not {name!r}. A hand-written adjoint needs no "
            "backend: register it with def_adjoint."
        )
    if vectorized and not FOLDERS[name].vectorized:
        raise ValueError(
            f'With backend="{name}", write the function for one time point and leave out '
            "vectorized=True: it is batched for you."
        )


def load(name: str) -> Backend:
    folder = FOLDERS[name]
    with forks.importing:
        if folder.needs:
            require(folder.needs, folder.needs, f"A function with backend={name!r}")
        backend: Backend = importlib.import_module(f"{__name__}.{folder.name}").BACKEND
    return backend


def load_autograd_bridge() -> Any:
    """The adapter for users' ``defvjp`` rules, or None if the user has not imported autograd."""
    in_use = sys.modules.get("autograd") is not None
    return importlib.import_module(f"{__name__}.autograd") if in_use else None
