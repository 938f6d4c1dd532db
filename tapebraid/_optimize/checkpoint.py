"""The restart file of a minimisation: the best design, its solve, and the first gradient."""

import os
from typing import Any

import numpy as np

from tapebraid import _restart
from tapebraid._driver.guess import Guess
from tapebraid._model.inputs import Inputs
from tapebraid._optimize.search import DesignPoint, Search
from tapebraid._vectors.space import Data


class Checkpoint:
    """Reads `path` if it exists, and is then an observer that keeps it up to date. Collective."""

    def __init__(self, path: Any, search: Search, p0: Any) -> None:
        if not isinstance(path, (str, os.PathLike)):
            raise TypeError(f"checkpoint must be the path of a file, not {path!r}.")
        self._path = path
        self.saved: Any = None
        if any(search.channel.allgather(os.path.exists(path))):
            self.saved = _restart.load(path)
            Guess.of(self.saved, Inputs(search.problem, p0))  # Refuse a file that does not fit.

    def reference(self, point: DesignPoint) -> Data | None:
        """The first projected gradient of the run that wrote the file, if its J was this one."""
        extra = self.saved._extra
        if not {"first_gradient", "objective"} <= extra.keys():
            return None
        objective, error = extra["objective"]
        same = abs(point.objective - objective) <= 10 * (point.error + error)
        return np.asarray(extra["first_gradient"]) if same else None

    def __call__(self, search: Search) -> None:
        best = search.best
        extra = {
            "first_gradient": search.reference,
            "objective": np.array([best.objective, best.error]),
        }
        result = best.result
        search.channel.allreduce(0)  # If a rank has failed, learn of it before the write.
        # The objective of a one-shot result leaves out the postprocess, so take that of the point.
        _restart.write(self._path, result._snapshot, result._p, best.objective, result._comm, extra)
