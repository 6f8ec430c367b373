"""Hold a whole chain, or one move, against a program's posterior by importance sampling."""

from functools import lru_cache

import numpy as np
from scipy import optimize, special, stats

from pymc_augment.blocks.regression.moves.sweep import Sweep
from pymc_augment.blocks.regression.posterior import small
from pymc_augment.calls.flow import cell, copying
from pymc_augment.chain.learnt import Learnt
from pymc_augment.chain.move import Move
from pymc_augment.reading import limits
from pymc_augment.reading.layout import shrinkage
from tests import chains
from tests.programs import Numeric, build

_FREEDOM = 7
WRONG = "Monte Carlo errors"
by_name = {"ids": lambda value: getattr(value, "__name__", None)}


class Posterior:
    """Weighted draws from a t proposal, which tempering fits with no help from the package."""

    def __init__(self, program, draws=40_000, least_ess=1000):
        self._program, self._rng = program, np.random.default_rng(0)
        with np.errstate(all="ignore"):
            program(probe := Numeric(np.zeros((100, 1))))
        self._centre, self._root, settled = np.zeros((probe.used, 1)), np.eye(probe.used), 0
        for _ in range(200):
            if (settled := settled + self._adapt()) == 2:
                break
        self._noise, log_weights, self.values = self._propose(draws)
        self.weights = special.softmax(log_weights)
        self.ess = 1 / (self.weights @ self.weights)
        assert self.ess > least_ess, f"the reference has an ESS of {self.ess:.0f}"
        table = self._table(self.values)
        self._mean = table @ self.weights
        self._sd = np.sqrt((table - self._mean[:, None]) ** 2 @ self.weights)

    def _propose(self, count):
        size = len(self._root)
        noise = self._rng.normal(size=(size, count))
        noise /= np.sqrt(self._rng.chisquare(_FREEDOM, count) / _FREEDOM)
        with np.errstate(all="ignore"):
            self._program(found := Numeric(self._centre + self._root @ noise))
        log_proposal = -(_FREEDOM + size) / 2 * np.log1p((noise**2).sum(axis=0) / _FREEDOM)
        log_weights = np.nan_to_num(found.log_density - log_proposal, nan=-1e300, neginf=-1e300)
        assert log_weights.max() > -1e300, "the reference found no possible draw"
        return noise, log_weights, found.values

    def _adapt(self, count=3000):
        """Move towards the posterior as far as the weights allow; say if that is all the way."""
        noise, log_weights, _ = self._propose(count)

        def spare(log_power):
            return 1 / np.sum(special.softmax(np.exp(log_power) * log_weights) ** 2) - count / 12

        log_power = 0 if spare(0) > 0 else optimize.brentq(spare, -700, 0, xtol=0.05)
        weights = special.softmax(np.exp(log_power) * log_weights)
        self._centre = self._centre + self._root @ (noise @ weights)[:, None]
        self._root = self._root @ np.linalg.cholesky(np.atleast_2d(np.cov(noise, aweights=weights)))
        return log_power == 0

    def _table(self, values):
        rows = [values[name].reshape(-1, values[name].shape[-1]) for name in self.values]
        return np.vstack(rows, dtype=float).clip(-1e100, 1e100)

    def squash(self, values):
        """Return parameters x draws, standardised and bounded so that heavy tails do no harm."""
        return np.tanh((self._table(values) - self._mean[:, None]) / self._sd[:, None] / 2)


class Refined(Posterior):
    """The same after many Metropolis steps, which reach the funnels that one t proposal misses."""

    def __init__(self, program, draws=4000, steps=1500):
        super().__init__(program, least_ess=100)
        rng, chosen = self._rng, self._rng.choice(self.weights.size, draws, p=self.weights)
        free = (self._centre + self._root @ self._noise)[:, chosen]
        with np.errstate(all="ignore"):
            program(now := Numeric(free))
            for _ in range(steps):
                lengths = np.exp(rng.uniform(-3, 0, draws))
                new = free + lengths * (self._root @ rng.normal(size=free.shape))
                program(found := Numeric(new))
                moves = np.log(rng.random(draws)) < found.log_density - now.log_density
                free[:, moves], now.log_density[moves] = new[:, moves], found.log_density[moves]
            program(now := Numeric(free))
        self.values, self.weights, self.ess = now.values, np.full(draws, 1 / draws), draws


posterior_of = lru_cache(maxsize=4)(Posterior)
refined = lru_cache(maxsize=1)(Refined)


def treat_as_large(monkeypatch):
    """Keep a small model's groups as factors, and give it the moves that a large model gets."""
    monkeypatch.setattr(small, "MOST_COORDINATES", 0)


def treat_priors_as_large(monkeypatch):
    """Read a short series as a field, and a few more columns than rows as many."""
    monkeypatch.setattr(limits, "SHORT_SERIES", 2)
    monkeypatch.setattr(shrinkage, "_LEAST_WIDE", 2)
    monkeypatch.setattr(shrinkage, "_WIDE_RATIO", 1)


def _value_names(model):
    return {rv.name: model.rvs_to_values[rv].name for rv in model.free_RVs}


def assert_chain_matches(
    program, make_steps, draws=2000, min_ess=200, driven=False, reference=posterior_of, **arguments
):
    """Run steps by hand or ``driven`` by `pma.sample`: they must find the posterior, and mix."""
    model, posterior = build(program), reference(program)
    with model:
        chain = (chains.drive if driven else chains.run)(model, make_steps(), draws, **arguments)
    values = {name: np.moveaxis(chain[value], 0, -1) for name, value in _value_names(model).items()}
    exact = posterior.squash(posterior.values)
    mean = exact @ posterior.weights
    sd = np.sqrt((exact - mean[:, None]) ** 2 @ posterior.weights)
    chains.assert_moments(posterior.squash(values).T, mean, sd, min_ess, posterior.ess)


def binding_of(step):
    """Return what joins a step's only block to the point."""
    (binding,) = step._parts.bindings
    return binding


def move_of(block, kind):
    """Return a block's only move of a kind."""
    (move,) = (move for move in block.moves if isinstance(move, kind))
    return move


def alone(kind):
    """Return a ``move`` for `assert_invariant` that runs one kind of move."""
    return lambda block: [*block.regression.drawing_idle(), *move_of(block, kind).bind()]


def sweeps(correlation=0.0):
    """Return a ``move`` for `assert_invariant` that sweeps, over-relaxed if asked."""

    def move(block):
        sweep = move_of(block, Sweep)
        sweep.choose(0)
        sweep._correlation[0] = correlation
        return alone(Sweep)(block)

    return move


def assert_invariant(program, make_step, move=None, moved=None, starts=1000, times=2, tune=30):
    """Start from many posterior draws: after a move they must still be posterior draws.

    The move need not be ergodic, and the step need not own every variable. ``move`` takes the
    step's block and returns the calls to make in place of a draw. ``moved`` names the
    variables that must really move, by default all of the step's.
    """
    model, posterior = build(program), posterior_of(program)
    names, rng = _value_names(model), np.random.default_rng(1)
    chosen = rng.choice(posterior.weights.size, tune + starts, p=posterior.weights)
    with model:
        step = make_step()
    step.set_rng(rng)
    points = [
        {value: np.array(posterior.values[name][..., draw]) for name, value in names.items()}
        for draw in chosen
    ]
    for point in points[: max(tune, 1)]:  # A chain makes its moves at its first draw.
        step.step(point)
    step.stop_tuning()
    if move is not None:
        _run_only(binding_of(step), move)
    ends = points[tune:]
    for _ in range(times if move is not None else 1):
        ends = [step.step(point)[0] for point in ends]
    before = {name: values[..., chosen[tune:]] for name, values in posterior.values.items()}
    after = {name: np.stack([end[value] for end in ends], -1) for name, value in names.items()}
    owned = {value.name for value in step.vars}
    for name in [n for n in names if names[n] in owned] if moved is None else moved:
        shift = np.mean((after[name] - before[name]) ** 2, axis=-1) / before[name].var(axis=-1)
        assert shift.min() > 1e-3, f"'{name}' hardly moved"
    _assert_no_drift(posterior.squash(before), posterior.squash(after), posterior.ess)


class _Given(Move):
    """Some calls, as the one move of a block. A move with a set-up cost makes two runs."""

    needs_no_fit, counts, work = True, (1,), 1e9

    def __init__(self, block, calls):
        super().__init__(Learnt())
        self._calls = [copying(cell(2), block.controls.runs), *calls]
        self._forgetting = [call for move in block.moves for call in move.forgetting()]

    def bind(self):
        return self._calls

    def forgetting(self):
        return self._forgetting


def _run_only(binding, move):
    binding.block.adopt([_Given(binding.block, move(binding.block))])
    binding.forget_chain()


def _assert_no_drift(before, after, reference_ess):
    """Compare first and second moments in pairs; a right move fails once in 10,000 seeds."""
    first, second = np.triu_indices(len(before))
    drift = np.vstack(
        [after - before, after[first] * after[second] - before[first] * before[second]]
    )
    drift = drift[drift.std(axis=1) > 1e-9]
    errors = drift.std(axis=1) * np.sqrt(1 / drift.shape[1] + 1 / reference_ess)
    gap = np.max(np.abs(drift.mean(axis=1)) / errors)
    assert gap < stats.t.isf(5e-5 / len(drift), drift.shape[1] / 10), f"drift of {gap:.1f} {WRONG}"
