"""The Gaussian blocks and the stored design, against plain dense linear algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from pymc_augment.calls.flow import cell, run
from pymc_augment.gaussian.dense import DenseBlock
from pymc_augment.gaussian.design import adding_gram, pack, predict, scoring, tile_bounds
from pymc_augment.gaussian.factor import Factor, FactorBlock
from pymc_augment.gaussian.loadings import CONSTANT, Buffers, Loadings, concatenate
from pymc_augment.variates.stream import new_stream


def integrate(loading, gram, scores, precision):
    """Return the mean, precision and log evidence of ``x``, for effects ``loading @ x``."""
    posterior = precision + loading.T @ gram @ loading
    mean = linalg.solve(posterior, loading.T @ scores)
    return mean, posterior, (mean @ posterior @ mean - np.linalg.slogdet(posterior)[1]) / 2


@pytest.mark.parametrize(("columns", "size"), [(5, 3), (2, 6), (110, 100)])
def test_dense_block(columns, size):
    rng = np.random.default_rng(0)
    target, coordinate = np.divmod(np.arange(columns * (size + 1)), size + 1)
    gain, weight = rng.integers(3, size=target.size), rng.normal(size=target.size)
    loadings = concatenate([Loadings(target, coordinate + CONSTANT, gain, weight)])
    registers, state, precision = rng.normal(size=3), np.zeros(size), rng.gamma(3, size=size)
    design, scores = rng.normal(size=(2 * columns, columns)), rng.normal(size=columns)
    gram = design.T @ design
    block = DenseBlock(loadings, columns, Buffers(registers, state, precision))

    whole = (weight * registers[gain]).reshape(columns, -1)
    shift, loading = whole[:, 0], whole[:, 1:]
    mean, posterior, evidence = integrate(loading, gram, scores - gram @ shift, np.diag(precision))
    run(block.factorizing(gram))
    assert_allclose(block.evidence(scores)(), evidence + shift @ (scores - gram @ shift / 2))
    deviates = rng.normal(size=size)
    block.placing(scores, deviates.copy())()
    assert_allclose((state - mean) @ linalg.cholesky(posterior, lower=True), deviates, atol=1e-6)
    block.standardising(found := np.empty(size))()
    assert_allclose(found, deviates, atol=1e-6)
    block.refresh()
    assert_allclose(block.effects[0], shift + loading @ state, atol=1e-9)
    old = state.copy()
    run(block.drawing(scores, cell(-1), new_stream(rng)))
    assert_allclose(state, 2 * mean - old, atol=1e-7)


@pytest.mark.parametrize(
    ("slots", "size", "zero_sum"), [(1, 1, False), (3, 3, False), (2, 3, False), (1, 1, True)]
)
@pytest.mark.parametrize("columns", [2, 5, 17])
def test_factor_block(slots, size, zero_sum, columns):
    rng, rows, levels = np.random.default_rng(0), 30, 5
    level = rng.integers(levels - 1, size=rows).astype(np.uint32)
    weights, dense = rng.normal(size=(slots, rows)), rng.normal(size=(columns, rows))
    gain = rng.integers(4, size=(slots, size, levels)).astype(np.uint32)
    coordinates = np.arange(size * levels, dtype=np.uint32).reshape(size, levels)
    registers, state = rng.normal(size=4), np.zeros(coordinates.size)
    precision = np.ones(state.size) if zero_sum else rng.gamma(3, size=state.size)
    curvature, slope = rng.gamma(2, size=rows), rng.normal(size=rows)
    design, _ = pack(lambda start, stop: dense[:, start:stop], [0, 12, rows], columns)
    factor = Factor(level, weights, gain, coordinates, zero_sum)
    block = FactorBlock(factor, design.columns, Buffers(registers, state, precision))
    sums = block.new_curvature()
    tiles = list(zip(design.tiles, (slice(12), slice(12, rows)), strict=True))
    for tile, some in 2 * tiles:  # The second pass must start afresh.
        work = np.empty(slope[some].size)
        calls = block.curving(some, tile, curvature[some], work, sums)
        run([*calls, *block.summing(some, slope[some])])
    basis = linalg.null_space(np.ones((1, levels))) if zero_sum else np.eye(state.size)

    def exact(effects):
        by_row = np.einsum("ai,abi->ib", weights, registers[gain][..., level])
        loading = (by_row[..., None] * np.eye(levels)[level][:, None]).reshape(rows, -1) @ basis
        net = slope - curvature * (effects[0] @ dense)
        return loading, *integrate(loading, np.diag(curvature), net, basis.T * precision @ basis)

    gaps = []
    for _ in range(3):
        registers[:], effects = rng.normal(size=4), rng.normal(size=(1, columns))
        loading, mean, posterior, evidence = exact(effects)
        run([block.conditioning(sums, effects), *block.factorizing(sums, found := cell())])
        gaps.append(found - evidence)
    assert np.ptp(gaps) < 1e-9

    gram, cross = dense * curvature @ dense.T, dense * curvature @ loading
    found = np.empty((columns, columns)), np.empty(columns)
    run(block.integrating_out(sums, effects, (gram, dense @ slope), found))
    assert_allclose(found[0], gram - cross @ linalg.solve(posterior, cross.T))
    assert_allclose(found[1], dense @ slope - cross @ linalg.solve(posterior, loading.T @ slope))

    # Placing is affine in the deviates, so unit vectors give its covariance.
    placed = []
    for deviates in np.eye(state.size + 1, state.size):
        run(block.placing(deviates.reshape(size, levels)))
        placed.append(state.copy())
    root = np.array(placed[:-1]) - state
    assert_allclose(state, basis @ mean, atol=1e-10)
    assert_allclose(root.T @ root, basis @ linalg.solve(posterior, basis.T), atol=1e-10)
    block.refresh()
    run(block.adding(slice(rows), slope, predictor := np.empty(rows)))
    assert_allclose(predictor, slope + loading @ mean)
    run(block.subtracting(slice(rows), curvature, slope, left := np.empty(rows)))
    assert_allclose(left, slope - curvature * (loading @ mean))
    run(block.crossing(sums, taken := np.zeros(columns)))
    assert_allclose(taken, cross @ mean)


@pytest.mark.parametrize(("rows", "columns"), [(7, 3), (30_000, 9), (6000, 40)])
def test_products_with_a_packed_design(rows, columns):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(columns, rows))
    matrix[1::3], matrix[2::3] = matrix[1::3].round(), matrix[2::3].astype(np.float32)
    matrix[1, -1] = 128  # One past the narrowest type, in the last tile.
    bounds = tile_bounds([rows], columns)
    design, place = pack(lambda start, stop: matrix[:, start:stop], bounds, columns)
    stored = matrix[np.argsort(place)]
    effects, weights = rng.normal(size=(2, columns)), rng.gamma(2, size=rows)
    scores, gram = np.zeros(columns), np.zeros((columns, columns))
    for tile, start, stop in zip(design.tiles, bounds, bounds[1:], strict=False):
        predict(tile, effects, weights[start:stop], eta := np.empty((2, stop - start)))
        assert_allclose(eta, weights[start:stop] + effects @ stored[:, start:stop], atol=1e-10)
        for call in scoring(tile, weights[start:stop], scores, fresh=start == 0):
            call()
        adding_gram(tile, weights[start:stop], gram)()
    assert_allclose(scores, stored @ weights, atol=1e-8)
    assert_allclose(gram, stored * weights @ stored.T, atol=1e-7)
