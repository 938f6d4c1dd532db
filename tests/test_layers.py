"""The package's layers import one way only, and its public names are documented."""

import ast
import re
from graphlib import TopologicalSorter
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
    "_ode",
    "_frameworks _fit",
    "__init__",
    "models plot testing",
    "_cli",
    "__main__",
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names.split()}


BACKENDS = [f"_backends.{path.parent.name}" for path in PACKAGE.glob("_backends/*/__init__.py")]
# What is built on solve does without the machinery below it. These are all the internals it uses.
BASICS = "_errors _arguments _extras _vectors __init__"
KNOWS_ONLY = {
    "_vectors": "",
    "_comm": "",
    "_tape": "_comm",
    "_guards": "_backends",
    "_methods": "_grid",
    "_optimize": "_comm _backends _functions _grid.timeline _methods _restart _driver",
    "_ode": "_comm _backends _functions _implicit _driver _optimize",
    "_fit": "_comm _backends _functions _grid.timeline _driver _optimize _check _ode",
    "_frameworks": "_functions _methods _driver _optimize",
    "models": "",
    "plot": "",
    "_cli": "_comm.cores _comm.launch models plot",
}
# Who may import a part or a library, besides the part itself.
KNOWN_ONLY_TO = {
    **dict.fromkeys(BACKENDS, ""),
    "_backends.trace.llvm": "_backends.trace.sweeps _backends.trace.kernel",
    "autograd": "_backends.autograd models",
    "jax": "_backends.jax _frameworks models",
    "llvmlite": "_backends.trace.llvm",
    "torch": "_frameworks",
    "mpi4py": "_comm _cli.doctor",
}
TREES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in PACKAGE.rglob("*.py")
}


def called(function):
    return getattr(function, "id", None) or getattr(function, "attr", None)


def imported(tree):
    """Our files and the libraries that a file imports, in functions and for typing too."""
    for node in ast.walk(tree):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Call) and called(node.func) in ("require", "import_module"):
            names = [x.value for x in node.args[:1] if isinstance(getattr(x, "value", 0), str)]
        for name in names:
            library, _, rest = name.partition(".")
            if library != "tapebraid":
                yield library
            else:
                yield next(x for x in (rest, rest.rpartition(".")[0], "__init__") if x in TREES)


IMPORTS = {name: set(imported(tree)) - {name} for name, tree in TREES.items()}
EDGES = [(name, other) for name, others in IMPORTS.items() for other in others]
OURS = [(name, other) for name, other in EDGES if other in TREES]


def within(name, parts):
    return any(f"{name}.".startswith(f"{part}.") for part in parts.split())


def test_layers_import_one_way():
    tops = {(name, name.split(".")[0], other.split(".")[0]) for name, other in OURS}
    assert {(name, b) for name, a, b in tops if a != b and HEIGHT[b] >= HEIGHT[a]} == set()


def test_no_files_import_each_other():
    TopologicalSorter(IMPORTS).prepare()  # or a CycleError, which lists the files


@pytest.mark.parametrize("part", KNOWS_ONLY)
def test_what_a_part_may_know(part):
    allowed = f"{part} {BASICS} {KNOWS_ONLY[part]}"
    assert [(a, b) for a, b in OURS if within(a, part) and not within(b, allowed)] == []


@pytest.mark.parametrize("part", KNOWN_ONLY_TO)
def test_who_may_know_a_part(part):
    allowed = f"{part} {KNOWN_ONLY_TO[part]}"
    assert [(a, b) for a, b in EDGES if within(b, part) and not within(a, allowed)] == []


def test_the_driver_knows_no_method_by_name():
    known = {(a, b) for a, b in OURS if within(a, "_driver") and within(b, "_methods")}
    # solve has to say what the default is.
    assert {a for a, b in known if b != "_methods.method"} == {"_driver.solve"}


def test_nothing_asks_which_backend_it_has():
    asking = {
        name
        for name, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, (ast.Compare, ast.MatchValue))
        and any(getattr(x, "value", None) in ("autograd", "jax", "manual") for x in sides(node))
    }
    assert {name for name in asking if not within(name, "models")} == {"_frameworks.with_jax"}


def sides(node):
    for side in ast.iter_child_nodes(node):
        yield from getattr(side, "elts", [side])


def test_every_public_name_is_in_the_reference():
    page = (Path(__file__).parent.parent / "docs/reference.md").read_text(encoding="utf-8")
    index = page.partition("## ")[0]
    assert set(re.findall(r"`(\w+)`", index)) == set(tb.__all__)
    described = set(re.findall(r"^::: tapebraid\.(?:\S+\.)?(\w+)$", page, re.MULTILINE))
    returned = {"Function", "Stats", "History", "Fit", "Minimum"}
    assert described == {*tb.__all__, *returned, "models", "plot", "testing"}


def test_tests_have_unique_names_and_hide_no_library():
    tests = Path(__file__).parent
    names = [path.name for path in tests.rglob("test_*.py")]
    assert {name for name in names if names.count(name) > 1} == set()
    # With an __init__.py, the folders jax and autograd would be imported in place of the libraries.
    assert [path for path in tests.rglob("__init__.py") if "released" not in path.parts] == []
