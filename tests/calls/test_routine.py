"""A linked routine does exactly what its calls do from Python."""

import copy
from functools import partial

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


def test_a_copy_writes_to_its_own_arrays():
    twin, own = copy.deepcopy((linked([partial(add, total := cell(), 1)]), total))
    twin()
    assert (total, own) == (1, 2)


def test_an_unknown_layout_is_left_to_python(monkeypatch):
    monkeypatch.setattr(native, "_known", {})
    monkeypatch.setattr(native, "_ARRAY_FIELDS", ())
    adding = linked([partial(add, total := cell(), 1)])
    adding()
    assert adding._python and total == 2


@pytest.mark.parametrize("name", ["dense", "ordered", "grouped", "counts"])
def test_linking_changes_no_draw(name, monkeypatch):
    [step] = pma.auto_step(model := getattr(contract, name)())
    expected = contract.chain(model, step)[1]
    planned = step._block.bindings[0].sampler._schedule._planned
    assert planned._code.size and len(planned._python) <= 4
    monkeypatch.setattr(routine, "_RUNS_BEFORE_LINKING", np.inf)
    assert_array_equal(contract.chain(model, pma.auto_step(model)[0])[1], expected)
