"""Stand-ins for the builtins that read the globals directly: `globals`, `eval` and `exec`."""

import sys
from collections import ChainMap
from collections.abc import Iterator, MutableMapping
from typing import Any

from tapebraid._compiler.frontend.scope import Namespace
from tapebraid._compiler.ir.recording import Untraceable


class Globals(MutableMapping[str, Any]):
    """What ``globals()`` gives. Unlike a `Namespace`, it also lists the names not yet read."""

    def __init__(self, names: Namespace) -> None:
        self.names = names

    def __getitem__(self, name: str) -> Any:
        if name not in self.names and name not in self.names.holder:
            raise KeyError(name)
        return self.names[name]

    def __setitem__(self, name: str, value: Any) -> None:
        self.names[name] = value

    def __delitem__(self, name: str) -> None:
        raise Untraceable("it deletes a global")

    def __iter__(self) -> Iterator[str]:
        return iter({**self.names.holder, **self.names})

    def __len__(self) -> int:
        return len(list(iter(self)))


def globals_of_caller() -> Any:
    names = sys._getframe(1).f_globals
    return Globals(names) if type(names) is Namespace else names


def evaluated(builtin: Any, source: Any, globals: Any = None, locals: Any = None) -> Any:
    """Call the `builtin` `eval` or `exec`, so that it finds globals through their `Namespace`.

    These builtins do not call `__missing__` on the globals, but they do on the locals.
    """
    if globals is None:
        frame = sys._getframe(1)
        globals, locals = frame.f_globals, frame.f_locals if locals is None else locals
    globals = globals.names if type(globals) is Globals else globals
    if type(globals) is Namespace:
        locals = globals if locals is None else ChainMap(locals, globals)
    return builtin(source, globals, locals)
