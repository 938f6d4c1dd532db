"""Writes the lists of functions in supported.md from the compiler's tables: run it after a change.

Each list stands between a comment that names its module and the next empty line. The rest of the
page is kept. Run it with the newest NumPy and Python, as older ones lack a few of the functions.
"""

import cmath
import math
import re
import textwrap
from pathlib import Path

import numpy as np
import scipy.special

from tapebraid._compiler.array.dispatch import FUNCTIONS
from tapebraid._compiler.numpy import attributes, ufuncs
from tapebraid._compiler.numpy.polynomials import POLYNOMIALS
from tapebraid._compiler.numpy.products import GENERALIZED
from tapebraid._compiler.numpy.scipy_functions import SCIPY
from tapebraid._compiler.primitives.partials import PARTIALS, PIECEWISE_CONSTANT

PAGE = Path(__file__).with_name("supported.md")
LIST = re.compile(r"^<!-- list: (\S+) -->\n((?:.+\n)*)", re.MULTILINE)
MODULES = [np, np.linalg, np.fft, np.lib.stride_tricks, math, cmath]


def has_rule(value):
    if isinstance(value, np.ufunc):
        tables = PARTIALS, PIECEWISE_CONSTANT, GENERALIZED, ufuncs._IN_OTHER_TERMS
        # A ufunc that gives only integers or truth values needs no derivative.
        is_discrete = all(types[-1] in "?bBhHiIlLqQO" for types in value.types)
        is_discrete &= value.nout == 1 and value is not np.isnat
        return is_discrete or any(value.__name__ in table for table in tables)
    if not callable(value) or isinstance(value, type) or value not in FUNCTIONS:
        return False
    # A function of `math` is recorded as the ufunc of its name, on floats.
    twin = vars(np).get(value.__name__)
    return not isinstance(twin, np.ufunc) or (has_rule(twin) and "d" in "".join(twin.types))


def supported():
    """By the name of a module or a class, the names of its supported functions."""
    found = {
        module.__name__: {
            name for name, value in vars(module).items() if name[0] != "_" and has_rule(value)
        }
        for module in MODULES
    }
    # Older releases also have some of NumPy's main functions in this module.
    found["numpy.lib.stride_tricks"] -= found["numpy"]
    found["scipy.special"] = {
        name for name, x in vars(scipy.special).items() if isinstance(x, np.ufunc) and has_rule(x)
    }
    found["numpy.ndarray"] = {*attributes._METHODS, *attributes._PROPERTIES}
    found["numpy.polynomial"] = {name.split(".")[-2] for name in POLYNOMIALS}
    for entry in SCIPY:
        module, _, name = entry.removesuffix(".__call__").rpartition(".")
        if module == "SuperLU":
            module, name = "scipy.sparse.linalg", entry
        found.setdefault(module, set()).add(name)
    return found


def listed(page):
    """The same, as the text of the `page` has them."""
    return {module: set(re.findall(r"`(\S+?)`", names)) for module, names in LIST.findall(page)}


def updated(page):
    found = supported()

    def written(match):
        names = ", ".join(f"`{name}`" for name in sorted(found[match[1]], key=str.lower))
        return f"<!-- list: {match[1]} -->\n{textwrap.fill(names, 100)}\n"

    return LIST.sub(written, page)


if __name__ == "__main__":
    PAGE.write_text(updated(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
