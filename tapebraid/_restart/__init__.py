"""Restart files, in the format of docs/restart-files.md."""

from tapebraid._restart.reading import load
from tapebraid._restart.writing import write

__all__ = ["load", "write"]
