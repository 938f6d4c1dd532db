"""Optional dependencies, imported on first use."""

import importlib
from types import ModuleType

from tapebraid._errors import TapebraidError


class MissingExtraError(TapebraidError, ImportError):
    """An optional dependency is not installed."""


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say which extra of tapebraid brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.partition('.')[0]}, which cannot be imported ({error}). "
            f'Install tapebraid[{extra}]: in a clone of tapebraid, run pip install ".[{extra}]"'
        ) from error
