"""The package's layers import one way only, and its public names are documented."""

import ast
import re
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import tapebraid as tb

PACKAGE = Path(tb.__file__).parent
TESTS = Path(__file__).parent
# A folder imports only from those on earlier lines. A name also stands for a file of the top
# folder.
LAYERS = [
    "_errors",
    "_arguments _extras",
    "_vectors _comm",
    "_numerics _tape",
    "_compiler _compiler.ir _compiler.runtime",
    "_compiler.array",
    "_compiler.primitives",
    "_compiler.transforms _compiler.schedule _compiler.nests",
    "_compiler.numpy _compiler.llvm",
    "_compiler.frontend",
    "_compiler.frontend.eager",
    "_engines",
    "_engines.python _engines.autograd",
    "_engines.compiled _engines.jax",
    "_model linalg",
    "_grid",
    "_methods _checks _restart",
    "_planning",
    "_driver",
    "_optimize _report",
    "_optimize.adaptive _frameworks",
    "_optimize.fit",
    "__init__",
    "models plot testing",
    "_cli",
    "__main__",
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names.split()}

BASICS = "_errors _arguments _extras _vectors __init__"
# All that a part and its sub-folders may import, besides the basics.
KNOWS_ONLY = {
    "_vectors": "",
    "_comm": "",
    "_tape": "_comm",
    "_compiler": "_numerics _comm.forks",
    "_compiler.schedule": "_compiler.ir _compiler.primitives",
    "_compiler.nests": "_compiler.ir _compiler.primitives",
    "_engines": "_comm _numerics _compiler",
    "_methods": "_grid _model.transfer _model.coarse",
    "_optimize": "_comm _engines _model _grid.trajectory _methods _checks _restart _driver",
    "_frameworks": "_comm _compiler _engines _model _driver _optimize",
    "models": "",
    "plot": "",
    "_cli": "_comm.cores _comm.launch models plot",
}
# Who may import a part or a library, besides the part itself.
KNOWN_ONLY_TO = {
    "_compiler": "_engines _frameworks.captured",
    "_compiler.llvm": "_engines.compiled",
    "_engines.autograd": "",
    "_engines.compiled": "",
    "_engines.jax": "",
    "autograd": "_engines.autograd models",
    "jax": "_engines.jax _frameworks models",
    "llvmlite": "_compiler.llvm",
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


def layer(name):
    """The folder of a file. The wake's folder only keeps the parts of one model together."""
    is_folder = PACKAGE.joinpath(*name.split(".")).is_dir()
    folder = name if is_folder else name.rpartition(".")[0] or name
    return folder.removesuffix("._wake")


def test_every_folder_has_a_layer():
    assert set(map(layer, TREES)) == set(HEIGHT)


def test_layers_import_one_way():
    apart = [(a, b) for a, b in OURS if layer(a) != layer(b)]
    assert [(a, b) for a, b in apart if HEIGHT[layer(b)] >= HEIGHT[layer(a)]] == []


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
    assert {b for _, b in known} == {"_methods.method"}


def test_steps_in_sequence_run_only_as_chains():
    scanning = {
        name
        for name, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and called(node.func) == "scan_vjp"
    }
    assert scanning == {"_engines.python.chains"}


CLASSES = [
    (name, node)
    for name, tree in TREES.items()
    for node in ast.walk(tree)
    if isinstance(node, ast.ClassDef)
]


def test_each_class_name_occurs_once():
    names = Counter(node.name.lstrip("_") for _, node in CLASSES)
    assert [name for name, count in names.items() if count > 1] == []


def test_protocols_are_only_for_what_has_several_implementations_or_an_optional_one():
    protocols = {node.name for _, node in CLASSES if "Protocol" in map(called, node.bases)}
    assert protocols == {"AutogradBridge", "Inner", "Lowering"}


def test_the_tests_mirror_the_package():
    def folders(root, pattern):
        return {"/".join(x.parent.relative_to(root).parts) for x in root.rglob(pattern)}

    ours = {re.sub(r"(^|/)_", r"\1", x) for x in folders(PACKAGE, "*.py")} - {
        "models/wake",
        "compiler",
    }
    assert folders(TESTS, "test_*.py") == ours | {"plot", "outside", "released"}


def test_importing_the_package_loads_no_engine_and_only_the_base_of_the_compiler():
    script = "import sys, tapebraid; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    late = "_compiler.array _engines.compiled _engines.jax _engines.autograd"
    assert [name for name in loaded if within(name.removeprefix("tapebraid."), late)] == []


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
    names = [path.name for path in TESTS.rglob("test_*.py")]
    assert {name for name in names if names.count(name) > 1} == set()
    # With an __init__.py, the folders jax and autograd would be imported in place of the libraries.
    assert [path for path in TESTS.rglob("__init__.py") if "released" not in path.parts] == []
