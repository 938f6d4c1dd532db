"""Restart files, in the format of docs/restart-files.md."""

from collections.abc import Mapping
from typing import Any

from tapebraid._restart import writing
from tapebraid._restart.reading import load
from tapebraid._vectors.space import Data

__all__ = ["load", "write"]


def write(path: Any, result: Any, extra: Mapping[str, Data]) -> None:
    """`writing.write` for the result that a checkpoint of `tb.minimize` holds."""
    writing.write(path, result._snapshot, result._p, result.objective, result._comm, extra)
