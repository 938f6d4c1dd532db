"""Hand-written derivatives, as a backend."""

from contextlib import AbstractContextManager
from typing import Any

from tapebraid._compiler.ir.recording import Transform
from tapebraid._engines.backend import Backend, Call, PointAdjoint
from tapebraid._errors import NoTangentError
from tapebraid._vectors.tree import Tree


class Manual(Backend):
    """The user's adjoint or tangent or both, for a function that is written for `host`.

    `host` calls them, and supplies a missing adjoint. It cannot supply a tangent beside the user's
    adjoint, as the function may then do anything.
    """

    def __init__(self, host: Backend, adjoint: Call | None, tangent: Call | None) -> None:
        self._host, self._adjoint, self._tangent = host, adjoint, tangent
        self.name, self.kernel = host.name if adjoint is None else "manual", host.kernel

    def vjp(self, function: Call, args: Tree, constants: Any, bar: Tree) -> Any:
        if self._adjoint is None:
            return self._host.vjp(function, args, constants, bar)
        return self._host.plain(self._adjoint, *args, *constants, bar, convert=False)

    def jvp(self, function: Call, args: Tree, constants: Any, tangents: Tree) -> Tree:
        if self._tangent is None:
            raise NoTangentError("it has a hand-written adjoint but no tangent")
        return self._host.plain(self._tangent, *args, *constants, *tangents, convert=False)

    def repeated_adjoint(self, function: Call, *, doubted: bool = False) -> PointAdjoint:
        return self._adjoint or self._host.repeated_adjoint(function, doubted=doubted)

    def plain(self, function: Call, *args: Any, convert: bool = True) -> Tree:
        return self._host.plain(function, *args, convert=convert and self._adjoint is None)

    def precision(self) -> AbstractContextManager[Any]:
        return self._host.precision()

    def transforms(self, function: Call, args: Tree, constants: Any) -> list[Transform]:
        return self._host.transforms(function, args, constants) if self._adjoint is None else []
