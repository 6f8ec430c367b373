"""Measure what ``pymc_augment/costs.py`` counts: ``python -m benchmarks.costs``."""

import timeit
from functools import partial

import numpy as np

import pymc_augment as pma
from benchmarks import models
from benchmarks.measuring import figure, header, row
from pymc_augment import costs
from pymc_augment.calls.flow import cell, clearing
from pymc_augment.calls.routine import Routine
from pymc_augment.families import logistic, poisson, polya_gamma, probit, student
from pymc_augment.gaussian import design, triangular

ROWS, COLUMNS, BATCH = 1000, 16, 16
MODELS = "lung_ordinal", "pima_logit", "beps_multinomial", "epilepsy_poisson", "verbagg_logit"


def nanoseconds(calls):
    """Return the time of some calls in the compiled loop."""
    routine = Routine([*calls] * 10)
    timeit.timeit(routine, number=10)
    return min(timeit.repeat(routine, number=50, repeat=3)) * 1e9 / 500


def primitives(rng):
    """Yield each constant's name, calls that do that work, and how many units they hold."""
    X, eta = rng.normal(size=(COLUMNS, ROWS)), np.empty((BATCH, ROWS))
    tile, effects, base = ((X, 0),), np.ones((BATCH, COLUMNS)), np.ones(ROWS)
    yield "CALL", [clearing(cell())], 1
    yield "PYTHON_CALL", [lambda: np.log(effects[0] / 2 + 1).sum()], 1
    yield "PRODUCT", [partial(design.dot, base, base)], ROWS
    yield "DESIGN_ENTRY", design.prediction(tile, effects[:1], base, eta[:1]), X.size
    yield "BATCH_ENTRY", design.prediction(tile, effects, base, eta), BATCH * X.size
    yield "GRAM_ENTRY", [design.adding_gram(tile, base, np.eye(COLUMNS))], COLUMNS * X.size
    yield "CHOLESKY", [partial(triangular.cholesky, np.eye(81), np.zeros(81))], 80**3


def families(rng):
    y, level, count = rng.integers(2, size=ROWS), rng.integers(4, size=ROWS), rng.poisson(1, ROWS)
    ordered = level, np.arange(-1.0, 2.0)
    yield from (probit.BinaryProbit(y), probit.OrderedProbit(*ordered))
    yield from (student.BinaryStudent(y, 8), student.OrderedStudent(*ordered, 8))
    yield from (logistic.BinaryLogistic(y), logistic.OrderedLogistic(*ordered))
    yield from (polya_gamma.BinomialLogit(y, 1), polya_gamma.BinomialLogit(level, 3))
    yield polya_gamma.NegativeBinomialLog(count, np.array([1.5]))
    yield from (poisson.PoissonLog(count), poisson.InterarrivalPoisson(count))


def main():
    rng = np.random.default_rng(0)
    header("constant", "counted, ns", "measured")
    for name, calls, units in primitives(rng):
        row(name, getattr(costs, name), f"{nanoseconds(calls) / units:.3g}")
    header("family", "sweep, ns a row", "measured", "likelihood", "measured")
    eta, stream, out = rng.normal(size=ROWS), np.ones(1, np.uint64), np.empty((2, ROWS))
    for family in families(rng):
        sweep = nanoseconds(family.augmenting(eta, stream, *out)) / ROWS
        likelihood = nanoseconds([family.evaluating(eta[None], family.shape[None], out[:1])]) / ROWS
        times = family.cost.sweep, sweep, family.cost.likelihood, likelihood
        row(type(family).__name__, *map(figure, times))
    header("model", "move", "counted, µs", "measured")
    for name in MODELS:
        [step] = pma.auto_step(getattr(models, name)())
        block = step._parts.bindings[0].block
        block.regression.restore(block.tuned.bulk)
        for move in block.moves:
            times = move.work, nanoseconds(move.bind())
            row(name, type(move).__name__, *(figure(time / 1000) for time in times))


if __name__ == "__main__":
    main()
