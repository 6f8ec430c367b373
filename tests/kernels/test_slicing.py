"""The slice kernel, on targets that are nothing but a function of some numbers."""

import numpy as np
import pytest
from scipy import special, stats

from pymc_augment.calls.flow import cell, run
from pymc_augment.kernels.rejected import Rejected
from pymc_augment.kernels.slicing import Slicer, slicing_each_at_once
from pymc_augment.kernels.target import Line, Target
from tests.chains import assert_moments


def draws_of(calls, values, count=6000):
    found = np.empty((count, values.size))
    for row in found:
        run(calls)
        row[:] = values
    return found


def target_of(log_density, values, size):
    terms = np.zeros(size)
    return Target([lambda: np.copyto(terms, log_density(values))], terms)


def exponential(x):
    return np.where(x > 0, -x, -np.inf)


def test_slices_along_two_lines_find_a_target_with_a_wall(stream):
    values = np.ones(2)
    slicer = Slicer(stream, cell(0), {}, rejected := Rejected(values))
    lines = [Line(values[:1]), Line(values, np.array([1.0, -2.0]))]
    draws = draws_of(slicer.each("x", lines, target_of(exponential, values, 2)), values, 20_000)
    assert_moments(special.ndtri(stats.expon.cdf(draws)), [0, 0], [1, 1])
    assert all(state.min() <= 0 for state in rejected.take())


def test_independent_values_are_sliced_at_once_and_one_without_a_density_stays(stream):
    sds, values = np.array([0.01, 1, 2, np.nan]), np.ones(4) / 100
    target = target_of(lambda x: -((x / sds) ** 2) / 2, values, 4)
    draws = draws_of([*target.calls, *slicing_each_at_once(values, 8.0, target, stream)], values)
    assert_moments(draws[:, :3], np.zeros(3), sds[:3], min_ess=800)
    assert (draws[:, 3] == 0.01).all()


@pytest.mark.parametrize("tuning", [0, 1])
def test_a_width_adapts_only_while_tuning(tuning, stream):
    values, widths = np.zeros(1), {}
    slicer = Slicer(stream, cell(tuning), widths, Rejected(values))
    target = target_of(lambda x: -((x / 1e-3) ** 2) / 2, values, 1)
    draws_of(slicer.each("x", [Line(values)], target), values, 200)
    assert (widths["x 0"][0] < 0.1) == bool(tuning)


def test_a_slice_that_finds_no_other_point_ends_where_it_began(stream):
    values = np.zeros(1)
    target = target_of(lambda x: np.where(x == 0, 0.0, -np.inf), values, 1)
    run(Slicer(stream, cell(0), {}, Rejected(values)).each("x", [Line(values)], target))
    assert values[0] == 0 and target.terms[0] == 0
