"""Lets Ctrl-C stop a loop in machine code."""

import ctypes
from collections.abc import Iterator

from tapebraid._vectors.threads import is_abandoned


class Poll:
    """A function for machine code to call now and then. It returns 1 if the run should go on.

    Python handles a signal as soon as it runs any code. In an ordinary function that is ahead of
    the first ``try``, and ctypes would drop the error. A generator resumes inside its ``try``.

    Attributes
    ----------
    errors : list of BaseException
        What a signal's handler has raised.
    """

    def __init__(self) -> None:
        self.errors: list[BaseException] = []
        answers = _answers(self.errors)
        next(answers)
        self._callback = ctypes.CFUNCTYPE(ctypes.c_int64)(answers.__next__)
        self.address = ctypes.cast(self._callback, ctypes.c_void_p).value or 0


def _answers(errors: list[BaseException]) -> Iterator[int]:
    try:
        while True:
            yield int(not is_abandoned())
    except GeneratorExit:
        raise
    except BaseException as error:
        errors.append(error)
    yield 0
