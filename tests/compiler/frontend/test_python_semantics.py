"""Python's own rules, which recording a loop or joining a branch must not change.

Each step is traced block by block, and held to plain calls of itself and to their differences.
"""

import collections
import contextlib
import functools
import itertools
import random

import numpy as np
import pytest
import scipy.sparse
from blocks import by_blocks, loops_in
from engines import check_step

import tapebraid as tb

CASES = {}
U = 0.5 + np.cos(np.arange(1.0, 41)) ** 2


def case(step):
    CASES[step.__name__] = step
    return step


class Box:
    pass


class DictWithAttributes(dict):
    pass


# What only the first iteration finds missing


@case
def a_key_with_a_default(u, p, at):
    sums, counts = {}, collections.defaultdict(int)
    for x in u:
        sums["all"] = sums.get("all", 0) + p * x
        counts["all"] += 1
    return u * sums["all"] / counts["all"]


@case
def an_attribute_that_is_asked_for(u, p, at):
    box = Box()
    for x in u:
        box.mean = box.mean / 2 + p * x if hasattr(box, "mean") else x
    return u * box.mean


@case
def a_variable_that_is_tried(u, p, at):
    for x in u:
        try:
            mean = mean / 2 + p * x
        except NameError:
            mean = x
    return u * mean


@case
def a_first_iteration_of_a_symbolic_count(u, p, at):
    before = None
    for _ in range(int(at.t * 10) - 1):
        if before is not None:
            u = u + p * before / 4
        before = u[0]
    return u * p


# What a loop runs over


@case
def a_list_that_the_loop_changes(u, p, at):
    items, total = list(u[:9]), 0
    for x in items:
        items[-1] += p * x
        total += x
    return u * total


@case
def a_product_takes_its_items_first(u, p, at):
    total = 0
    for x, _ in itertools.product(u, range(2)):
        u[-1] = 0.9 * u[-1] + p
        total += x
    return u * total


@case
def a_zip_of_nothing(u, p, at):
    for _ in zip(*[], strict=False):
        u = 2 * u
    return u * p


@case
def an_iterator_is_not_advanced_after_a_break(u, p, at):
    plain, numbered = iter([1.0, 2.0, 3.0, 4.0]), iter([1.0, 2.0, 3.0, 4.0])
    for x in plain:
        if x > 3 * at.t:
            break
    for _, x in enumerate(numbered):
        if x > 2 * at.t:
            break
    return u * p * next(plain, 0) + next(numbered, 0)


@case
def an_endless_count_that_has_to_be_unrolled(u, p, at):
    terms = []
    for n in itertools.count():
        terms.append(p * u)
        if n >= 3 or n > 4 * at.t:
            break
    return sum(terms)


# State that is easily missed


@case
def random_numbers_from_a_seed(u, p, at):
    ours, theirs = np.random.RandomState(0), random.Random(0)
    for i in range(9):
        u[i] += p * ours.rand()
    return u + _noise(theirs)


def _noise(generator):
    total = 0
    for _ in range(9):
        total += generator.random()
    return total


@case
def attributes_of_a_function_and_of_a_dict(u, p, at):
    def count():
        count.calls += 1
        return count.calls

    count.calls, sums = 0, DictWithAttributes()
    sums.total = 0.0
    for i in range(9):
        u[i] += p * count()
        sums.total += u[i]
    return u * sums.total


@case
def a_closure_behind_a_cache(u, p, at):
    calls = 0

    @functools.lru_cache(0)
    def count():
        nonlocal calls
        calls += 1
        return calls

    for _ in range(9):
        u = p * u + count()
    return u


@case
def the_order_of_a_dict(u, p, at):
    queue = collections.OrderedDict(a=1.0, b=2.0, c=3.0)
    for _ in range(10):
        key = next(iter(queue))
        u = p * u + queue[key]
        queue.move_to_end(key)
    return u


@case
def the_entries_of_a_sparse_matrix(u, p, at):
    matrix = scipy.sparse.identity(len(u), format="csr")
    for _ in range(9):
        matrix *= 1.1
    return p * (matrix @ u)


@case
def a_shape_that_is_assigned(u, p, at):
    v = u.copy()
    if at.t > 0.5:
        v.shape = 4, 10
    return u * p * len(v)


# Types and identities


@case
def integers_of_two_widths(u, p, at):
    a = np.int64(1000) if at.t > 0.5 else np.int8(3)
    b = np.int8(3) if at.t > 0.5 else 1000
    return u * p * a + b


@case
def a_float_that_single_precision_would_round(u, p, at):
    return u * p * (np.float32(2) if at.t > 0.5 else at.t)


@case
def the_type_of_an_item(u, p, at):
    for k in [1, 2.5] * 6:
        u = u * p if isinstance(k, int) else u + k
    return u


@case
def a_list_that_gets_a_second_name_in_a_loop(u, p, at):
    current, kept = [0.0, 1.0], [2.0, 3.0]
    for _ in range(10):
        kept[0] = p * kept[0] + 1
        u = u + current[0]
        current = kept
    return u


@case
def which_array_it_is(u, p, at):
    v = u if at.t > 0.5 else u * p
    return v * p if v is u else v + 1


@case
def an_array_without_axes_under_two_names(u, p, at):
    a = np.array(1.0)
    b = a if at.t > 0.5 else np.array(2.0)
    b += p
    return u * a


# Jumps


@case
def a_jump_in_finally(u, p, at):
    for i in range(3):
        try:
            if i == 1:
                continue
        finally:
            if at.t > 2:
                break  # noqa: B012
            u = u * p
    return u


@case
def a_variable_that_only_the_else_needs(u, p, at):
    terms, scale = [], p
    for i in range(3):
        if u[i] * at.t > 0.6:
            break
        if u[i + 3] * at.t > 0.5:
            break
        terms.append(scale * u[i])
        scale = scale * p
    else:
        terms.append(scale)
    return u * sum(terms, p)


@case
def two_breaks_of_which_one_is_sure(u, p, at):
    terms, scale = [p], p
    for i in range(4):
        terms.append(scale * u[i])
        if u[i] * at.t > 0.6:
            break
        if i == 1:
            break
        scale = scale * p
    return u * sum(terms)


@contextlib.contextmanager
def _failing_at_the_end():
    yield
    raise KeyError


@case
def an_error_cancels_a_return(u, p, at):
    try:
        with _failing_at_the_end():
            return u
    except KeyError:
        pass
    return u * p


# Updates on a side that is not taken, at positions that do not exist


@case
def a_guarded_entry_past_the_end(u, p, at):
    v = np.zeros(40)
    for i in range(40):
        if i + 1 < 40:
            v[i + 1] = p * u[i]
    return v


@case
def a_guarded_row_past_the_end(u, p, at):
    grid = u.reshape(4, 10)
    new = np.zeros((4, 10))
    for i in range(int(at.t) + 4):
        for j in range(10):
            if j < 9 or i < 3:
                new.reshape(-1)[10 * i + j + 1] = p * grid[i, j]
    return new.ravel()


@case
def a_guarded_slice_past_the_end(u, p, at):
    for i in range(40):
        if i + 3 <= 40:
            u[i : i + 3] = p * np.sin(u[i : i + 3][::-1])
    return u


@case
def a_guarded_pair_that_would_coincide(u, p, at):
    for i in range(40):
        if i != 7:
            u[[i, 7]] = p * np.sin(u[[7, i]]) + u[7]
    return u


@pytest.mark.filterwarnings("ignore:Setting the shape:DeprecationWarning")
@pytest.mark.parametrize("name", CASES)
def test_a_step_means_what_it_does_in_python(name):
    with by_blocks():
        check_step("numpy", CASES[name], U, 0.7, chains=5)


def test_a_search_that_binds_its_result_only_on_a_break_stays_a_loop():
    def step(u, p, at):
        for x in u:
            if x * at.t > 0.6:
                found = p * x
                break
        else:
            found = 0.5
        return u * found

    with by_blocks() as programs:
        check_step("llvm", step, U, 0.7, chains=5)
    assert len(loops_in(programs[0])) == 1


def test_the_type_of_a_joined_number_is_not_guessed():
    def step(u, p, at):
        k = 1 if at.t > 0.5 else 2.5
        return u * p if isinstance(k, int) else u * k

    with by_blocks(), pytest.raises(tb.AdjointError, match="Give it one type"):
        check_step("numpy", step, U, 0.7)


def test_a_joined_truth_value_is_not_asked_whether_it_is_true_itself():
    def step(u, p, at, wanted=True):
        is_late = False
        if u[0] * at.t > 0.3:
            is_late = True
        return u * p if is_late is wanted else u

    with by_blocks(), pytest.raises(tb.AdjointError, match="is True"):
        check_step("numpy", step, U, 0.7)


def test_a_work_array_that_is_filled_first_takes_a_traced_index():
    work = np.empty(40)

    def step(u, p, at):
        work[:] = u
        work[at.index] *= p
        return u * work

    check_step("numpy", step, U, 0.7, chains=5)


def test_a_counter_of_calls_may_advance_in_a_loop():
    model = Box()
    model.calls = 0

    def step(u, p, at):
        while u[0] * at.t > 0.1:
            model.calls += 1
            u = np.sin(p * u)
        return u * p

    with by_blocks():
        check_step("llvm", step, U, 0.7, chains=5)
