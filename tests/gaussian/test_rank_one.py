"""Both roots of a rank-one update, on either side of the size at which they take over."""

import numpy as np
import pytest

from pymc_augment.gaussian import rank_one


@pytest.mark.parametrize("length", [1e-3, 0.99e5, 1.01e5])
def test_it_is_a_root_and_its_solves_undo_it(length, rng):
    u, update = rng.normal(size=6), np.empty((3, 6))
    update[0] = u = length * u / np.linalg.norm(u)
    assert rank_one.factorize(update) == pytest.approx(-0.5 * np.log1p(length**2))

    def matrix_of(apply):
        columns = np.eye(6)
        for column in columns:
            apply(update, column)
        return columns.T

    upper = matrix_of(rank_one.times_upper)
    np.testing.assert_allclose(upper.T @ upper, np.eye(6) + np.outer(u, u), rtol=1e-9)
    np.testing.assert_allclose(matrix_of(rank_one.solve_upper) @ upper, np.eye(6), atol=1e-9)
    np.testing.assert_allclose(upper.T @ matrix_of(rank_one.solve_lower), np.eye(6), atol=1e-9)
