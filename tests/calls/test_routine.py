"""A linked routine does exactly what its calls do from Python."""

import contextlib
import copy
from collections import namedtuple
from functools import cache, partial

import numba
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import pymc_augment as pma
from pymc_augment.calls import native, routine
from pymc_augment.calls.flow import Into, When, While, cell, clearing, copying, run
from pymc_augment.calls.routine import Routine
from tests.steps import contract


@numba.njit
def add(out, amount):
    out[0] += amount
    return out[0]


def weighted_sum(count):
    """Return a kernel of this many arrays, in which each one's place matters."""
    names = [f"a{position}" for position in range(count)]
    terms = [f"{position + 1} * {name}[-1, -1]" for position, name in enumerate(names)]
    return numba.njit(eval(f"lambda {', '.join(names)}: {' + '.join(terms)}"))


def linked(calls):
    run(calls)  # Compiles the kernels.
    result = Routine(calls)
    result.link()
    return result


@pytest.mark.parametrize("count", [1, 4, 5, 8, 9, 19, 20])
def test_every_argument_arrives(count):
    """The counts lie on both sides of each width, and the arrays are not contiguous."""
    arrays = np.random.default_rng(0).normal(size=(count, 3, 8))[..., ::2]
    weighing = linked([Into(out := cell(), partial(weighted_sum(count), *arrays))])
    arrays *= 2
    weighing()
    assert out == pytest.approx(np.arange(1, count + 1) @ arrays[:, -1, -1])
    assert bool(weighing._python) == (2 + 9 * count > native.WIDTHS[-1])


Pair = namedtuple("Pair", "left right")


def test_tuples_arrive_in_order_and_each_grouping_has_its_own_code():
    @numba.njit
    def weigh(first, second):
        return 100 * first[0][0] + 10 * first[-1][0] + second[0][0] + 1000 * second[-1]

    a, b, c, out = cell(1), cell(2), cell(3), cell()
    for first, second, expected in [
        ((a, b), (c, 4), 4123),
        (Pair(b, a), Pair(c, 4), 4213),
        ((a,), (b, c, 4), 4112),  # The same words as the first.
    ]:
        weighing = linked([Into(out, partial(weigh, first, second))])
        out[0] = 0
        weighing()
        assert out == expected and not weighing._python


def test_a_tuple_that_holds_a_float_is_left_to_python():
    scale = numba.njit(lambda pair: pair.left[0] * pair.right)
    scaling = linked([Into(out := cell(), partial(scale, Pair(value := cell(2), 0.5)))])
    value[0] = 6
    scaling()
    assert scaling._python and out == 3


def test_branches_loops_and_python_calls_keep_their_order():
    left, odd, total, log = cell(), cell(), cell(), []
    body = [
        Into(odd, lambda: left[0] % 2),
        When(odd, [partial(add, total, 100)], [lambda: log.append(total[0])]),
        When(odd, [], [partial(add, total, 0.5)]),
        Into(left, partial(add, left, -1)),
    ]
    counting = linked([copying(cell(5), left), clearing(total), While(left, body)])
    counting()
    assert total == 301 and log == [100, 200.5] * 2
    assert len(counting._python) == 3  # Two functions, and the kernel that takes a float.


def test_a_branch_that_was_never_taken_is_not_compiled_but_still_runs():
    rare, taken, total = numba.njit(add.py_func), cell(), cell()
    branching = linked([When(taken, [partial(rare, total, 3)])])
    assert not rare.signatures
    taken[0] = 1
    branching()
    assert total == 3


def test_a_kernel_that_raises_stops_the_routine():
    @numba.njit
    def allocate(size):
        size[0] = np.zeros(int(size[0])).sum()

    size, after = cell(1), cell()
    allocating = linked([partial(allocate, size), partial(add, after, 1)])
    size[0] = 2.0**58
    with pytest.raises(MemoryError):
        allocating()
    assert after == 1


@pytest.mark.parametrize("link", [False, True])
def test_a_kernels_own_error_arrives_and_the_kernel_runs_once(link):
    @numba.njit
    def count_to_two(count):
        count[0] += 1
        if count[0] == 2:
            raise KeyError("no such level")
        if count[0] == 3:
            raise ValueError("the count is", count[0])

    count, after = cell(), cell()
    calls = [partial(count_to_two, count), partial(add, after, 1)]
    counting = linked(calls)
    assert not counting._python
    counting = counting if link else Routine(calls)
    with pytest.raises(KeyError, match="no such level"):
        counting()
    with pytest.raises(ValueError) as raised:
        counting()
    assert raised.value.args == ("the count is", 3.0) and (count, after) == (3, 1)
    counting()
    assert (count, after) == (4, 2)


def swapping(first, second):
    def lay_out(call, needs_float):
        address, words = native.lay_out(call, needs_float)
        if len(words) > max(first, second):
            words[first], words[second] = words[second], words[first]
        return address, words

    return lay_out


def losing_errors(code, at, follow=routine._follow):
    with contextlib.suppress(ArithmeticError):
        return follow(code, at)
    return 0


@pytest.mark.parametrize(
    ("module", "name", "broken"),
    [
        (routine, "lay_out", swapping(3, 5)),
        (routine, "lay_out", swapping(70, 71)),
        (routine, "lay_out", swapping(171, 172)),
        (routine, "_follow", losing_errors),
        (routine, "_follow", lambda code, at: 0),
        (native, "_entry", lambda compiled, words: compiled.renamed),
        (native, "_ARRAY_FIELDS", ()),
    ],
)
def test_a_failed_trial_warns_once_and_leaves_the_calls_to_python(
    module, name, broken, monkeypatch
):
    monkeypatch.setattr(routine, "_can_link", cache(routine._can_link.__wrapped__))
    monkeypatch.setattr(native, "_known", {})
    monkeypatch.setattr(module, name, broken)
    total = cell()
    with pytest.warns(RuntimeWarning, match="by address") as warned:
        for _ in range(2):
            adding = linked([partial(add, total, 1)])
            for _ in range(19):
                adding()
    assert len(warned) == 1 and total == 40 and not adding._code.size


def test_a_copy_writes_to_its_own_arrays():
    twin, own = copy.deepcopy((linked([partial(add, total := cell(), 1)]), total))
    twin()
    assert (total, own) == (1, 2)


def test_an_unknown_layout_is_left_to_python(monkeypatch):
    assert routine._can_link()
    monkeypatch.setattr(native, "_known", {})
    monkeypatch.setattr(native, "_ARRAY_FIELDS", ())
    adding = linked([partial(add, total := cell(), 1)])
    adding()
    assert adding._python and total == 2


@pytest.mark.parametrize("name", ["dense", "ordered", "grouped", "counts"])
def test_linking_changes_no_draw(name, monkeypatch):
    [step] = pma.auto_step(model := getattr(contract, name)())
    point, expected = contract.chain(model, step)
    planned, returns = step._parts.bindings[0]._chain.loop, set()
    for at, call in list(planned._python.items()):  # A branch that is never taken costs nothing.
        planned._python[at] = lambda at=at, call=call: (returns.add(at), call())
    contract.advance(step, point, 16, first=90)
    assert planned._code.size and len(returns) <= 4
    monkeypatch.setattr(routine, "_RUNS_BEFORE_LINKING", np.inf)
    assert_array_equal(contract.chain(model, pma.auto_step(model)[0])[1], expected)
