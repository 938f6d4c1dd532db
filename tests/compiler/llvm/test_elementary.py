"""The vector forms of elementary functions, against NumPy in its longest precision."""

import ctypes
import functools

import numpy as np
import pytest

from tapebraid._compiler.llvm.elementary import NAMES, definitions

llvm = pytest.importorskip("llvmlite.binding")
llvm.initialize_native_target()
llvm.initialize_native_asmprinter()

SPECIAL = [0, 5e-324, 1e-310, 2.0**-1022, 1e-200, 1e-17, 0.5, 1 - 2.0**-53, 1, 1 + 2.0**-52, 2, 3]
SPECIAL += [709.7, 709.8, 710.4, 710.5, 745.1, 745.2, 2.0**23, 1e22, 1.79e308, np.inf, np.nan]
SPECIAL = np.concatenate([SPECIAL, np.negative(SPECIAL)])


@functools.cache
def compiled(name, width, native=True):
    """Compile for this processor, or for the plainest of its family, which may have no FMA."""
    kind, letters = f"<{width} x double>", "xy" if name == "power" else "x"
    caller = [
        f"define void @run({kind}* %out, {kind}* %px, {kind}* %py) {{",
        *(f"%{a} = load {kind}, {kind}* %p{a}, align 8" for a in letters),
        f"%r = call {kind} @tb.{name}.{width}({', '.join(f'{kind} %{a}' for a in letters)})",
        f"store {kind} %r, {kind}* %out, align 8\nret void\n}}",
    ]
    module = llvm.parse_assembly("\n".join([*definitions(name, width).values(), *caller]))
    module.verify()
    host = {"cpu": llvm.get_host_cpu_name(), "features": llvm.get_host_cpu_features().flatten()}
    machine = llvm.Target.from_default_triple().create_target_machine(**(host if native else {}))
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.finalize_object()

    def function(*arguments):
        run = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)(engine.get_function_address("run"))
        count = len(arguments[0])
        arrays = [np.resize(a, count + width) for a in (0.0, arguments[0], arguments[-1])]
        addresses = [array.ctypes.data for array in arrays]
        for offset in range(0, 8 * count, 8 * width):
            run(*(address + offset for address in addresses))
        return arrays[0][:count]

    return function


def arguments_of(name, n=5000):
    rng = np.random.default_rng(0)
    sign = rng.choice([-1.0, 1.0], n)
    anything = sign * 2 ** rng.uniform(-1074, 1024, n)
    near_one = 1 + sign * 2 ** rng.uniform(-53, 0, n)
    moderate = [rng.uniform(-size, size, n) for size in (1, 4, 40, 760, 1e7)]
    if name != "power":
        quarters = np.concatenate([np.arange(n), rng.integers(2**23, size=n)]) * (np.pi / 2)
        return [np.concatenate([SPECIAL, anything, near_one, -near_one, quarters, *moderate])]
    pairs = [[grid.ravel() for grid in np.meshgrid(SPECIAL, SPECIAL)]]
    for x in (abs(anything), near_one, abs(moderate[1])):
        pairs += [(x, y / np.log(x + (x == 1))) for y in moderate[:4]] + [(x, moderate[2])]
    pairs += [(moderate[1], np.round(moderate[2])), (anything, rng.permutation(anything))]
    return [np.concatenate(column) for column in zip(*pairs, strict=True)]


@pytest.mark.parametrize(("width", "native"), [(2, False), (4, True), (8, False), (16, True)])
@pytest.mark.parametrize("name", sorted(NAMES))
def test_every_argument_is_right_to_round_off(name, width, native):
    arguments = arguments_of(name)
    found = compiled(name, width, native)(*arguments)
    with np.errstate(all="ignore"):
        exact = getattr(np, name)(*(a.astype(np.longdouble) for a in arguments))
        rounded = exact.astype(float)
    finite, number = np.isfinite(rounded), ~np.isnan(rounded)
    np.testing.assert_array_equal(found[~finite], rounded[~finite])
    np.testing.assert_array_equal(np.signbit(found[number]), np.signbit(rounded[number]))
    assert np.max(abs(found[finite] - exact[finite]) / np.spacing(abs(rounded[finite]))) < 4


@pytest.mark.parametrize("name", sorted(NAMES))
def test_a_lane_does_not_depend_on_its_neighbours(name):
    arguments = arguments_of(name, 500)
    order = np.random.default_rng(1).permutation(len(arguments[0]))
    function = compiled(name, 4, True)
    shuffled = function(*(a[order] for a in arguments))
    np.testing.assert_array_equal(shuffled, function(*arguments)[order])


def test_values_that_users_compare_with_are_exact():
    assert compiled("exp", 4, True)([0.0]) == compiled("cos", 4, True)([0.0]) == 1
    assert compiled("sin", 4, True)([np.pi / 2]) == compiled("tanh", 4, True)([30.0]) == 1
    k = np.arange(-1074.0, 1024)
    np.testing.assert_array_equal(compiled("log2", 4, True)(2**k), k)


def test_the_definitions_of_all_functions_merge_into_one_module():
    merged = {}
    for name in NAMES:
        for width in (2, 4, 8, 16):
            for symbol, text in definitions(name, width).items():
                assert merged.setdefault(symbol, text) == text
    module = llvm.parse_assembly("\n".join(merged.values()))
    assert {function.name for function in module.functions} == set(merged)
