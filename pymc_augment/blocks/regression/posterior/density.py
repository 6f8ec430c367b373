"""The exact log density of many candidate states at once, with the latents integrated out."""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from pymc_augment.blocks.regression.posterior.regression import Regression
from pymc_augment.calls.flow import Call, Calls, clearing, run
from pymc_augment.calls.routine import Routine
from pymc_augment.compiling import Array, kernel
from pymc_augment.costs import BATCH_ENTRY, PRODUCT
from pymc_augment.families.base import Joint
from pymc_augment.gaussian.design import Tile, predict, prediction, widen
from pymc_augment.gaussian.loadings import apply_loadings, reading
from pymc_augment.sums import dot
from pymc_augment.tape.tape import ZERO

_CACHED_VALUES = 16_384  # Candidates x rows evaluated at a time.
_SMALL_DESIGN = 500_000
_LARGEST_KEPT = 512  # Larger batches come only while fitting.


@dataclass(frozen=True)
class DensityTile:
    """One tile of every equation, with its joint likelihood and how often each row occurs."""

    tiles: list[Tile]
    bases: list[Array]
    likelihood: Any
    repeats: Array
    outcome: int

    def predictors(self, effects: list[Array], eta: Array) -> Array:
        """Write and return equations x candidates x rows."""
        for number, tile in enumerate(self.tiles):
            predict(tile, effects[number], self.bases[number], eta[number])
        return eta

    def derivatives(self, eta: Array, shape: Array, pairs: list) -> tuple[Array, list[Array]]:
        """Return `Joint.derivatives`, also of a family."""
        if isinstance(self.likelihood, Joint):
            return self.likelihood.derivatives(eta, shape, pairs)
        slope, curvature = self.likelihood.derivatives(eta[0], shape)
        return slope[None], [curvature]


class Density:
    """A regression's log density as a function of its dense coordinates and its shapes.

    The likelihoods, the groups' effects and the offsets are taken as they are now.
    """

    def __init__(self, regression: Regression, merge: bool) -> None:
        self.regression, self.likelihood = regression, regression.likelihood
        equations = regression.equations
        for equation in equations:
            if regression.likelihood.joint is not None:
                run(equation.resetting_offset())
            run(equation.refreshing())
        ends = np.cumsum([outcome.families[0].rows for outcome in regression.likelihood.outcomes])
        spans = equations[0].spans
        ones = np.ones(max(span.stop - span.start for span in spans))
        self.parts = [
            DensityTile(
                [equation.design.tiles[tile] for equation in equations],
                # Sweeps write the other predictors' share into an offset.
                [e.base(tile).copy() if len(equations) > 1 else e.base(tile) for e in equations],
                likelihood,
                ones[: likelihood.rows],
                int(np.searchsorted(ends, spans[tile].stop)),
            )
            for tile, likelihood in enumerate(regression.likelihood.by_tile())
        ]
        if merge:
            self.parts = _merge_rows(self.parts)
        stripes = min(len(equations[0].stripes), len(self.parts))
        edges = np.linspace(0, len(self.parts), stripes + 1).astype(int)
        self._stripes = [self.parts[start:stop] for start, stop in pairwise(edges)]
        longest = max(part.repeats.size for part in self.parts)
        self._batch = max(1, _CACHED_VALUES // longest)
        self._scratch = np.empty((stripes, (len(equations) + 1) * self._batch * longest))
        self._batches: dict[int, tuple[Routine, Array, Array]] = {}
        columns = sum(equation.design.columns for equation in equations)
        row = 3 * PRODUCT + BATCH_ENTRY * columns
        self.work = sum(p.repeats.size * (row + p.likelihood.cost.likelihood) for p in self.parts)

    def __call__(self, states: Array) -> Array:
        """Return the log density of each row of ``states``, up to a constant."""
        if (batch := self._batches.get(len(states))) is None:
            buffers = np.empty(states.shape), np.empty(len(states))
            batch = Routine(self.weighing(*buffers)), *buffers
            if len(states) <= _LARGEST_KEPT:
                self._batches[len(states)] = batch
        weigh, candidates, out = batch
        candidates[:] = states
        weigh()
        return out.copy()

    def inputs(self, states: Array) -> "Inputs":
        """Return what the likelihood needs of some candidates."""
        inputs = Inputs(self.regression, np.ascontiguousarray(states))
        run(inputs.calls)
        return inputs

    def weighing(self, states: Array, out: Array, inputs: "Inputs | None" = None) -> Calls:
        """Return calls that write each state's log density, from ``inputs`` if they are filled."""
        regression, calls = self.regression, list[Call]()
        if inputs is None:
            inputs = Inputs(regression, states)
            calls += inputs.calls
        striped = len(self._stripes) > 1
        sums = np.empty((len(self._stripes), out.size)) if striped else out[None]
        stripes = [
            [
                call
                for part in parts
                for first in range(0, out.size, self._batch)
                for call in _calls(
                    part, inputs, slice(first, first + self._batch), scratch, stripe_sums
                )
            ]
            for parts, scratch, stripe_sums in zip(self._stripes, self._scratch, sums, strict=True)
        ]
        taped = regression.tape.log_prior if regression.hypers.size else ZERO
        if striped:
            calls.append(clearing(sums))
        calls.append(regression.prior.evaluating(inputs.registers, states, sums[0], taped))
        calls += regression.equations[0].sharing_out(stripes)
        if striped:
            calls.append(partial(np.sum, sums, axis=0, out=out))
        return calls


class Inputs:
    """Candidates' registers, each equation's effects and each outcome's shape.

    Attributes
    ----------
    calls : list of callable
        They compute all these from the states.
    """

    def __init__(self, regression: Regression, states: Array) -> None:
        tape, count = regression.tape, len(states)
        self.calls: list[Call] = []
        self.registers = tape.registers[None]
        if regression.hypers.size:
            self.registers = np.empty((count, tape.registers.size))
            self.calls.append(tape.running_many(states, regression.size, self.registers))
        self.effects = [np.empty((count, e.design.columns)) for e in regression.equations]
        self.shapes = [
            np.empty((count, outcome.shape.size)) for outcome in regression.likelihood.outcomes
        ]
        maps = [equation.predictor.loadings for equation in regression.equations]
        maps += [reading(outcome.shape) for outcome in regression.likelihood.outcomes]
        for loadings, out in zip(map(tuple, maps), self.effects + self.shapes, strict=True):
            if out.size:
                self.calls.append(partial(apply_loadings, loadings, self.registers, states, out))


def _calls(part: DensityTile, inputs: Inputs, some: slice, scratch: Array, out: Array) -> Calls:
    """Return the calls that add one part's log likelihood of some candidates to ``out``."""
    layers = len(part.tiles) + 1, out[some].size, part.repeats.size
    block = scratch[: np.prod(layers)].reshape(layers)
    eta, values = block[:-1], block[-1]
    calls = [
        call
        for tile, effects, base, of_equation in zip(
            part.tiles, inputs.effects, part.bases, eta, strict=True
        )
        for call in prediction(tile, effects[some], base, of_equation)
    ]
    predictors = eta if isinstance(part.likelihood, Joint) else eta[0]
    return [
        *calls,
        part.likelihood.evaluating(predictors, inputs.shapes[part.outcome][some], values),
        partial(_add_totals, values, part.repeats, out[some]),
    ]


@kernel
def _add_totals(values: Array, repeats: Array, out: Array) -> None:
    for candidate in range(out.size):
        out[candidate] += dot(repeats, values[candidate])


def _table(part: DensityTile, outcome_columns: int) -> Array:
    """Return columns x rows of all that sets a row's likelihood, padded to a common width."""
    tiles, outcomes = {id(tile): tile for tile in part.tiles}.values(), part.likelihood.outcomes().T
    padding = np.zeros((outcome_columns - len(outcomes), part.repeats.size))
    return np.vstack([*map(widen, tiles), *part.bases, outcomes, padding])


def _merge_rows(parts: list[DensityTile]) -> list[DensityTile]:
    """Keep one of each set of identical rows, if that saves enough to be worth a copy."""
    widest = max(part.likelihood.outcomes().shape[1] for part in parts)
    width = len(_table(parts[0], widest))
    mixer = np.random.default_rng(0).uniform(1, 2, width)
    keys = []
    for part in parts:
        table, key = _table(part, widest), np.empty((1, part.repeats.size))
        predict(((table, 0),), mixer[None], np.full(key.size, np.pi * part.outcome), key)
        keys.append(key[0])
    rows = sum(map(len, keys))
    _, kept, same, repeats = np.unique(
        np.concatenate(keys), return_index=True, return_inverse=True, return_counts=True
    )
    if kept.size > rows * (0.9 if rows * width < _SMALL_DESIGN else 0.3):
        return parts
    weight = np.zeros(rows)
    weight[kept] = repeats
    spans = list(pairwise(np.cumsum([0, *map(len, keys)])))
    # Equal keys only suggest equal rows, so compare each row with the one that stands for it.
    standing = np.empty((width + 1, kept.size))
    merged = []
    for part, (start, stop) in zip(parts, spans, strict=True):
        table = np.vstack([_table(part, widest), np.full(stop - start, part.outcome)])
        chosen = np.flatnonzero(weight[start:stop])
        standing[:, same[start:stop][chosen]] = table[:, chosen]
        if not np.array_equal(standing[:, same[start:stop]], table):
            return parts
        if chosen.size:
            merged.append(_take(part, chosen, weight[start:stop][chosen]))
    return merged


def _take(part: DensityTile, chosen: Array, repeats: Array) -> DensityTile:
    tiles = {
        id(tile): tuple((values.take(chosen, axis=1), first) for values, first in tile)
        for tile in part.tiles
    }
    return DensityTile(
        [tiles[id(tile)] for tile in part.tiles],
        [base[chosen] for base in part.bases],
        part.likelihood.take(chosen),
        repeats,
        part.outcome,
    )
