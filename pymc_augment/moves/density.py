"""The exact log density of many candidate states at once, with the latents integrated out."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from pymc_augment.compiling import Array, kernel
from pymc_augment.families.multinomial import Softmax
from pymc_augment.gaussian.dense import apply_loadings
from pymc_augment.gaussian.design import Tile, dot, predict, widen
from pymc_augment.gaussian.threads import for_stripes
from pymc_augment.moves.regression import Regression

_CACHED_VALUES = 16_384  # Candidates x rows evaluated at a time.
_SMALL_DESIGN = 500_000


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
            equation.add_groups(equation.base)
        ends = np.cumsum([outcome.families[0].rows for outcome in regression.outcomes])
        spans = equations[0].spans
        ones = np.ones(max(span.stop - span.start for span in spans))
        self.parts = [
            Rows(
                [equation.design.tiles[tile] for equation in equations],
                # Sweeps write log C into a class's offset.
                [e.bases[tile].copy() if len(equations) > 1 else e.bases[tile] for e in equations],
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
        self._views: dict[tuple[int, int, int], tuple[Array, Array]] = {}
        columns = sum(equation.design.columns for equation in equations)
        self.work = sum(
            part.repeats.size * (0.3 + 0.06 * columns + part.likelihood.likelihood_cost)
            for part in self.parts
        )

    def __call__(self, states: Array) -> Array:
        """Return the log density of each row of ``states``, up to a constant."""
        regression = self.regression
        registers, effects, shapes = self.inputs(states)
        out = regression.prior.log_density(registers[0], states)
        if regression.hypers.size:
            out += registers[:, regression.tape.log_prior]
        if len(self._stripes) == 1:
            self._add_stripe(0, effects, shapes, out)
            return out
        sums = np.zeros((len(self._stripes), len(states)))
        for_stripes(
            lambda stripe: self._add_stripe(stripe, effects, shapes, sums[stripe]),
            len(self._stripes),
            regression.equations[0].cores,
        )
        return out + sums.sum(axis=0)

    def inputs(self, states: Array) -> tuple[Array, list[Array], list[Array]]:
        """Return the candidates' registers, each equation's effects and each outcome's shape."""
        regression, count = self.regression, len(states)
        tape = regression.tape
        many = regression.hypers.size > 0
        registers = tape.run_many(states, regression.size) if many else tape.registers[None]
        effects = []
        for equation in regression.equations:
            effects.append(np.empty((count, equation.design.columns)))
            apply_loadings(*equation.predictor.loadings, registers, states, effects[-1])
        shapes = [
            registers.take(outcome.shape, axis=1).repeat(1 if many else count, axis=0)
            if outcome.shape.size
            else np.empty((count, 0))
            for outcome in regression.outcomes
        ]
        return registers, effects, shapes

    def _add_stripe(
        self, stripe: int, effects: list[Array], shapes: list[Array], out: Array
    ) -> None:
        for part in self._stripes[stripe]:
            if out.size <= self._batch:
                self._add_part(stripe, part, effects, shapes[part.outcome], out)
                continue
            for first in range(0, out.size, self._batch):
                some = slice(first, first + self._batch)
                chosen = [effect[some] for effect in effects]
                self._add_part(stripe, part, chosen, shapes[part.outcome][some], out[some])

    def _add_part(
        self, stripe: int, part: Rows, effects: list[Array], shape: Array, out: Array
    ) -> None:
        key = stripe, out.size, part.repeats.size
        if key not in self._views:
            layers = (len(effects) + 1, *key[1:])
            block = self._scratch[stripe, : np.prod(layers)].reshape(layers)
            self._views[key] = block[:-1], block[-1]
        eta, values = self._views[key]
        part.predictors(effects, eta)
        if isinstance(part.likelihood, Softmax):
            part.likelihood.log_likelihood(eta, values)
        else:
            part.likelihood.log_likelihood(eta[0], shape, values)
        _add_totals(values, part.repeats, out)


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
