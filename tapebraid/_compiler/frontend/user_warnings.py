"""Issues the warnings of an eager trace from the user's line, as a plain call would."""

import sys
import traceback
import warnings
from typing import Any

from tapebraid._compiler.frontend.scope import Namespace
from tapebraid._compiler.ir.locations import is_user_frame


def warn(
    message: Any, category: Any = None, stacklevel: int = 1, source: Any = None, **options: Any
) -> None:
    """Like `warnings.warn`, but the `stacklevel` counts only the user's frames.

    Python notes in a module's globals which warnings it has shown. That goes to the real ones, as
    their stand-in lasts for only one call.
    """
    stack = [frame for frame, _ in traceback.walk_stack(sys._getframe()) if is_user_frame(frame)]
    frame = stack[: max(stacklevel, 1)][-1] if stack else sys._getframe()
    names = frame.f_globals.holder if type(frame.f_globals) is Namespace else frame.f_globals
    warnings.warn_explicit(
        message,
        category or UserWarning,
        frame.f_code.co_filename,
        frame.f_lineno,
        names.get("__name__", "<string>"),
        names.setdefault("__warningregistry__", {}),
        source=source,
    )
