"""The package's layers import one way only, and its public names are documented."""

import ast
import re
from pathlib import Path

import pytest

import tapebraid as tb

PACKAGE = Path(tb.__file__).parent
LAYERS = [
    "_errors",
    "_arguments _extras",
    "_vectors _comm",
    "_numerics",
    "_tape _backends",
    "_functions linalg _implicit",
    "_grid _guards",
    "_methods",
    "_restart _prediction",
    "_driver",
    "_optimize _check",
    "_frameworks",
    "__init__",
    "models plot testing",
    "_cli",
    "__main__",
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names.split()}


def imported(path):
    """The parts of the package that a file imports."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            modules = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            modules = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            continue
        for package, part, *_ in (f"{module}.__init__".split(".") for module in modules):
            if package == "tapebraid":
                yield part if part in HEIGHT else "__init__"


def test_layers_import_one_way():
    upwards = set()
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        parts = set(imported(path)) - {own}
        upwards |= {(path.name, own, part) for part in parts if HEIGHT[part] >= HEIGHT[own]}
    assert not upwards


@pytest.mark.parametrize("method", ["mgrit", "parareal"])
def test_methods_hold_no_derivative_and_no_message(method):
    assert set(imported(PACKAGE / "_methods" / f"{method}.py")) <= {
        "_arguments",
        "_grid",
        "_methods",
    }


def test_every_public_name_is_in_the_reference():
    page = (Path(__file__).parent.parent / "docs/reference.md").read_text(encoding="utf-8")
    index = page.partition("## ")[0]
    assert set(re.findall(r"`(\w+)`", index)) == set(tb.__all__)


def test_tests_have_unique_names_and_hide_no_library():
    tests = Path(__file__).parent
    names = [path.name for path in tests.rglob("test_*.py")]
    assert {name for name in names if names.count(name) > 1} == set()
    # With an __init__.py, the folders jax and autograd would be imported in place of the libraries.
    assert [path for path in tests.rglob("__init__.py") if "released" not in path.parts] == []
