"""The exact log density of many candidate states at once, with the latents integrated out."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from pymc_augment.compiling import Array, kernel
from pymc_augment.families.multinomial import Softmax
from pymc_augment.gaussian.dense import apply_loadings
from pymc_augment.gaussian.design import Tile, dot, predict, prediction, widen
from pymc_augment.gaussian.threads import Calls, run_stripes
from pymc_augment.moves.regression import Regression

_CACHED_VALUES = 16_384  # Candidates x rows evaluated at a time.
_SMALL_DESIGN = 500_000
_LARGEST_KEPT = 512  # Larger batches come only while fitting.


@dataclass(frozen=True)
class Rows:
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


class Density:
    """A regression's log density as a function of its dense coordinates and its shapes.

    The groups' effects and the offsets are taken as they are now.
    """

    def __init__(self, regression: Regression, merge: bool) -> None:
        self.regression = regression
        equations = regression.equations
        for equation in equations:
            if regression.softmax is not None:
                equation.reset_offset()
            equation.place()
        ends = np.cumsum([outcome.families[0].rows for outcome in regression.outcomes])
        spans = equations[0].spans
        ones = np.ones(max(span.stop - span.start for span in spans))
        self.parts = [
            Rows(
                [equation.design.tiles[tile] for equation in equations],
                # Sweeps write log C into a class's offset.
                [e.base(tile).copy() if len(equations) > 1 else e.base(tile) for e in equations],
                likelihood,
                ones[: likelihood.rows],
                int(np.searchsorted(ends, spans[tile].stop)),
            )
            for tile, likelihood in enumerate(regression.tile_likelihoods())
        ]
        if merge:
            self.parts = _merge_rows(self.parts)
        stripes = min(len(equations[0].stripes), len(self.parts))
        edges = np.linspace(0, len(self.parts), stripes + 1).astype(int)
        self._stripes = [self.parts[start:stop] for start, stop in pairwise(edges)]
        longest = max(part.repeats.size for part in self.parts)
        self._batch = max(1, _CACHED_VALUES // longest)
        self._scratch = np.empty((stripes, (len(equations) + 1) * self._batch * longest))
        self._batches: dict[int, _Batch] = {}
        columns = sum(equation.design.columns for equation in equations)
        self.work = sum(
            part.repeats.size * (0.3 + 0.06 * columns + part.likelihood.likelihood_cost)
            for part in self.parts
        )

    def __call__(self, states: Array) -> Array:
        """Return the log density of each row of ``states``, up to a constant."""
        batch = self._batches.get(len(states)) or self._bind(len(states))
        return batch.evaluate(states)

    def inputs(self, states: Array) -> "Inputs":
        """Return what the likelihood needs of some candidates."""
        inputs = Inputs(self.regression, len(states))
        inputs.fill(states)
        return inputs

    def _bind(self, count: int) -> "_Batch":
        inputs, sums = Inputs(self.regression, count), np.empty((len(self._stripes), count))
        stripes: list[Calls] = [
            [
                call
                for part in parts
                for first in range(0, count, self._batch)
                for call in _calls(part, inputs, slice(first, first + self._batch), scratch, out)
            ]
            for parts, scratch, out in zip(self._stripes, self._scratch, sums, strict=True)
        ]
        batch = _Batch(self.regression, inputs, stripes, sums)
        if count <= _LARGEST_KEPT:
            self._batches[count] = batch
        return batch


class Inputs:
    """Candidates' states and registers, each equation's effects and each outcome's shape."""

    def __init__(self, regression: Regression, count: int) -> None:
        tape = regression.tape
        self.states = np.empty((count, regression.state.size))
        self._calls: list[Callable[[], Any]] = []
        self.registers = tape.registers[None]
        if regression.hypers.size or any(outcome.shape.size for outcome in regression.outcomes):
            self.registers = np.empty((count, tape.registers.size))
            self._calls.append(partial(tape.run_many, self.states, regression.size, self.registers))
        self.effects = [np.empty((count, e.design.columns)) for e in regression.equations]
        self.shapes = [np.empty((count, outcome.shape.size)) for outcome in regression.outcomes]
        for equation, out in zip(regression.equations, self.effects, strict=True):
            if out.size:
                loadings = equation.predictor.loadings
                self._calls.append(
                    partial(apply_loadings, *loadings, self.registers, self.states, out)
                )
        for outcome, out in zip(regression.outcomes, self.shapes, strict=True):
            if out.size:
                self._calls.append(partial(self.registers.take, outcome.shape, 1, out, "clip"))

    def fill(self, states: Array) -> None:
        """Compute them for these states."""
        self.states[:] = states
        for call in self._calls:
            call()


class _Batch:
    """The density of a fixed number of candidates, bound to buffers of its own."""

    def __init__(self, regression: Regression, inputs: Inputs, stripes: list[Calls], sums: Array):
        self._inputs, self._stripes, self._sums, self._total = inputs, stripes, sums, sums[0]
        self._equation = regression.equations[0]
        self._prior = regression.prior.evaluation(regression.tape.registers, inputs.states, sums[0])
        self._taped = (
            inputs.registers[:, regression.tape.log_prior] if regression.hypers.size else None
        )

    def evaluate(self, states: Array) -> Array:
        self._inputs.fill(states)
        if striped := len(self._stripes) > 1:
            self._sums.fill(0.0)
        self._prior()
        run_stripes(self._stripes, self._equation.cores)
        total = self._sums.sum(axis=0) if striped else self._total
        return total.copy() if self._taped is None else total + self._taped


def _calls(part: Rows, inputs: Inputs, some: slice, scratch: Array, out: Array) -> Calls:
    """Return the calls that add one part's log likelihood of some candidates to ``out``."""
    layers = len(part.tiles) + 1, out[some].size, part.repeats.size
    block = scratch[: np.prod(layers)].reshape(layers)
    eta, values = block[:-1], block[-1]
    calls = [
        call
        for tile, effects, base, own in zip(
            part.tiles, inputs.effects, part.bases, eta, strict=True
        )
        for call in prediction(tile, effects[some], base, own)
    ]
    joint = isinstance(part.likelihood, Softmax)
    arguments = (eta,) if joint else (eta[0], inputs.shapes[part.outcome][some])
    return [
        *calls,
        partial(part.likelihood.log_likelihood, *arguments, values),
        partial(_add_totals, values, part.repeats, out[some]),
    ]


@kernel
def _add_totals(values: Array, repeats: Array, out: Array) -> None:
    for candidate in range(out.size):
        out[candidate] += dot(repeats, values[candidate])


def _table(part: Rows) -> Array:
    """Return columns x rows of all that sets a row's likelihood."""
    tiles = {id(tile): tile for tile in part.tiles}.values()
    return np.vstack([*map(widen, tiles), *part.bases, part.likelihood.outcomes().T])


def _merge_rows(parts: list[Rows]) -> list[Rows]:
    """Keep one of each set of identical rows, if that saves enough to be worth a copy."""
    width = len(_table(parts[0]))
    mixer = np.random.default_rng(0).uniform(1, 2, width)
    keys = []
    for part in parts:
        table, key = _table(part), np.empty((1, part.repeats.size))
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
        table = np.vstack([_table(part), np.full(stop - start, part.outcome)])
        chosen = np.flatnonzero(weight[start:stop])
        standing[:, same[start:stop][chosen]] = table[:, chosen]
        if not np.array_equal(standing[:, same[start:stop]], table):
            return parts
        if chosen.size:
            merged.append(_take(part, chosen, weight[start:stop][chosen]))
    return merged


def _take(part: Rows, chosen: Array, repeats: Array) -> Rows:
    tiles = {
        id(tile): tuple((values.take(chosen, axis=1), first) for values, first in tile)
        for tile in part.tiles
    }
    return Rows(
        [tiles[id(tile)] for tile in part.tiles],
        [base[chosen] for base in part.bases],
        part.likelihood.take(chosen),
        repeats,
        part.outcome,
    )
