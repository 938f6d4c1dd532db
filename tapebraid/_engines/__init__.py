"""The table of backends. Each is a folder with a `BACKEND`, imported when it is first needed."""

import importlib
import sys
from typing import Any, NamedTuple

from tapebraid._comm import forks
from tapebraid._compiler.ir.locations import treat_as_library
from tapebraid._engines.backend import Backend
from tapebraid._extras import require

# These modules run inside a user's function, and take traced values as they are.
treat_as_library(
    "tapebraid._engines.compiled",
    "tapebraid._engines.owners",
    "tapebraid._model.implicit",
    "tapebraid.linalg",
)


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
"""The backends, by the value that a user gives as ``backend=``."""


def check(name: Any, *, vectorized: bool = False) -> None:
    """Raise ValueError unless there is a backend of this `name` that takes these options."""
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
    """The backend of this `name`. If the library that it needs is missing, the error names the
    extra.
    """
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
