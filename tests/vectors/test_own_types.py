"""Plain leaves go back to the types in which the user gave them."""

import pickle

import numpy as np
import pytest

import tapebraid as tb
from tapebraid._model.inputs import Inputs
from tapebraid._vectors.choose import adopt_parameters, adopt_state
from tapebraid._vectors.own_types import OwnTypes

pd = pytest.importorskip("pandas")
SQUARE = np.array([[1.0, 2.0], [3.0, 4.0]])


class Measured(np.ndarray):
    def __array_finalize__(self, parent):
        self.unit = getattr(parent, "unit", None)


class Wrapped:
    """No subclass, as the arrays of xarray are none."""

    def __init__(self, entries):
        self.entries = entries

    def __array__(self, dtype=None, copy=None):
        return self.entries

    def __array_wrap__(self, entries, *_):
        return Wrapped(entries)


def metres(entries):
    out = entries.view(Measured)
    out.unit = "m"
    return out


ARRAYS = {
    "ndarray": np.array,
    "matrix": lambda x: x.view(np.matrix),
    "MaskedArray": lambda x: np.ma.array(x, mask=False, fill_value=7.0),
    "Series": lambda x: pd.Series(x[0], index=[5, 3], name="rates"),
    "DataFrame": lambda x: pd.DataFrame(x, index=[5, 3], columns=["a", "b"]),
    "Measured": metres,
}


def assert_alike(found, expected):
    assert type(found) is type(expected)
    assert repr(found) == repr(expected)
    assert getattr(found, "unit", None) == getattr(expected, "unit", None)


@pytest.mark.parametrize("kind", ARRAYS)
def test_new_entries_take_the_type_of_the_old(kind):
    given, expected = ARRAYS[kind](SQUARE.copy()), ARRAYS[kind](SQUARE / 8)
    types = adopt_state({"x": [given]}, "u0")[0].own_types
    assert_alike(types.build([np.asarray(expected)])["x"][0], expected)
    assert_alike(given, ARRAYS[kind](SQUARE))
    listed = [("u0['x'][0]", kind)] * (kind != "ndarray")
    assert [each[:2] for each in types.unusual] == listed
    assert all(each.path in each.remedy for each in types.unusual)


@pytest.mark.parametrize("kind", ARRAYS)
def test_a_row_is_what_indexing_gives(kind):
    given, other = ARRAYS[kind](SQUARE), ARRAYS[kind](SQUARE / 8)
    leaves = [np.asarray(other)[1], np.asarray(other)]
    row, whole = OwnTypes.of((given, given)).restore(leaves, 1, [True, False])
    assert_alike(row, getattr(other, "iloc", other)[1])
    assert_alike(whole, other)


def test_numbers():
    given = [0.5, 2j, 3, np.float32(1), np.array(2.0), "a setting", True]
    space, data = adopt_parameters(given)
    assert space.own_types.python_numbers == (True, True, True, False, False)
    assert space.own_types.unusual == []
    leaves = [array[0] for array in space.structure.leaves(space.export(data))]
    built = space.own_types.build(leaves)
    for found, expected in zip(built, [0.5, 2j, 3.0, *given[3:]], strict=True):
        assert_alike(found, expected)


def test_an_array_that_only_wraps_one():
    types = OwnTypes.of(Wrapped(SQUARE))
    assert types.restore([-SQUARE])[0].entries.tolist() == (-SQUARE).tolist()
    assert types.unusual[0].type_name == "Wrapped"


def test_a_series_of_integers_takes_fractions():
    [found] = OwnTypes.of(pd.Series([1, 2], index=[2, 1])).restore([np.array([0.25, 0.5])])
    assert found[1] == 0.5


def test_the_types_are_no_part_of_a_space():
    plain, table = (adopt_parameters(ARRAYS[kind](SQUARE))[0] for kind in ("ndarray", "DataFrame"))
    assert plain == table and hash(plain) == hash(table) and repr(plain) == repr(table)


def test_the_types_survive_holding_an_integer():
    p = {"k": ARRAYS["Series"](SQUARE), "picks": pd.Series([1, 0], index=[1, 0])}
    problem = tb.Problem(
        lambda u, p, at: u[p["picks"]] * p["k"][0], lambda p: SQUARE.view(np.matrix), [0, 1]
    )
    types = Inputs(problem, p).p_space.own_types
    assert [each.path for each in types.unusual] == ["p['k']", "p['picks']"]
    for key, found in types.build([SQUARE[0]]).items():
        assert_alike(found, p[key])
    assert [each[:2] for each in Inputs(problem, p).space.own_types.unusual] == [
        ("u0(p)", "matrix")
    ]


def test_a_result_is_pickled_without_the_types():
    class Local(np.ndarray):
        pass

    p = {"k": np.ones(1).view(Local), "picks": np.array([0]).view(Local)}
    step = tb.step(lambda u, p, at: u[p["picks"]] * p["k"], compile=False)
    result = tb.solve(tb.Problem(step, p["k"], [0, 1], terminal=lambda u, p, at: u[0]), p)
    assert type(pickle.loads(pickle.dumps(result)).grad["k"]) is np.ndarray
