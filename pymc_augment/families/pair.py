"""Likelihoods of two predictors: a mean with a log scale, or a count with the odds of its part."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from pymc_augment.calls.flow import Call, Calls, copying, together
from pymc_augment.compiling import Array
from pymc_augment.families.base import Family, Joint, Section
from pymc_augment.families.weighted import multiply_rows

_STEP = 1e-3


class Paired(Family):
    """The family of the first predictor, given the second in ``other``. That may have no rows."""

    other: Array

    @abstractmethod
    def pairing(self, eta: Array, second: Array, shape: Array, out: Array) -> Calls:
        """Return `evaluating` for candidates of both predictors."""

    @abstractmethod
    def partner(self) -> "Partner":
        """Return the family of the second predictor."""

    def evaluating(self, eta: Array, shape: Array, out: Array) -> Call:
        return together(self.pairing(eta, _for_each(self.other, len(eta)), shape, out))


class Partner(Family):
    """The family of the second predictor, given the first in ``other``."""

    by_row = ("y", "other", "first")

    def __init__(self, first: Paired) -> None:
        self.first, self.y, self.shape, self.cost = first, first.y, first.shape, first.cost
        self.other = np.zeros(first.rows)

    def evaluating(self, eta: Array, shape: Array, out: Array) -> Call:
        return together(self.first.pairing(_for_each(self.other, len(eta)), eta, shape, out))


def _for_each(other: Array, candidates: int) -> Array:
    if other.size and candidates > 1:
        raise ValueError("Given the other predictor, a family weighs one candidate at a time.")
    return other.reshape(candidates, other.size)


class _Part(NamedTuple):
    first: Paired
    second: Partner
    weights: Array | None
    rows: slice


class Pair(Joint):
    """The joint likelihood of some runs of rows, each a `Paired` family with its `Partner`."""

    def __init__(self, sections: Sequence[Section]) -> None:
        self._parts, self.rows = list[_Part](), 0
        for (first, second), weights in sections:
            assert isinstance(first, Paired)
            assert isinstance(second, Partner)
            rows = slice(self.rows, self.rows + first.rows)
            self._parts.append(_Part(first, second, weights, rows))
            self.rows, self.cost = rows.stop, first.cost

    def take(self, rows: Array | slice) -> Self:
        chosen, sections = np.arange(self.rows)[rows], []
        for first, second, weights, span in self._parts:
            if (own := chosen[(span.start <= chosen) & (chosen < span.stop)] - span.start).size:
                # A slice keeps the families' buffers shared with their parts.
                at = slice(own[0], own[-1] + 1) if isinstance(rows, slice) else own
                kept = None if weights is None else weights[at]
                sections.append(Section([first.take(at), second.take(at)], kept))
        return type(self)(sections)

    def outcomes(self) -> Array:
        [(first, _, weights, _)] = self._parts
        return np.column_stack([first.outcomes(), *([] if weights is None else [weights])])

    def evaluating(self, eta: Array, shape: Array | None, out: Array) -> Call:
        calls: list[Call] = []
        for first, _, weights, rows in self._parts:
            own = first.shape[None] if shape is None else shape
            calls += first.pairing(eta[0][:, rows], eta[1][:, rows], own, out[:, rows])
            calls += [] if weights is None else [partial(multiply_rows, weights, out[:, rows])]
        return together(calls)

    def conditioning(self, eta: Array, number: int, offset: Array) -> Call:
        pairs = ((part.rows, (part.first, part.second)[number]) for part in self._parts)
        return together([copying(eta[1 - number, 0, rows], own.other) for rows, own in pairs])

    def derivatives(
        self, eta: Array, shape: Array, pairs: list[tuple[int, int]]
    ) -> tuple[Array, list[Array]]:
        [(first, *_)] = self._parts
        fine, coarse = first.steps(eta[0], shape, eta[1])

        def at(*moves: Array | float) -> Array:
            out = np.empty(eta.shape[1:])
            self.evaluating(np.stack([eta[0] + moves[0], eta[1] + moves[1]]), shape, out)()
            return out

        with np.errstate(invalid="ignore", over="ignore"):
            up, down = at(0, _STEP), at(0, -_STEP)
            found = [(at(fine, 0) - at(-fine, 0)) / (2 * fine), (up - down) / (2 * _STEP)]
            if pairs:
                middle, above, below = at(0, 0), at(coarse, 0), at(-coarse, 0)
                cross = above - below - at(coarse, _STEP) + at(-coarse, _STEP)
                bends = (2 * middle - above - below) / coarse**2, cross / (2 * coarse * _STEP)
                found += [(*bends, (2 * middle - up - down) / _STEP**2)[k + t] for k, t in pairs]
            means = np.nan_to_num(np.mean(found, axis=1), posinf=0, neginf=0)
        return means[:2], list(means[2:])

    def margins(self, slopes: list[Array]) -> Iterator[Array]:
        [part] = self._parts
        for family, own in zip((part.first, part.second), slopes, strict=True):
            may_fall, may_rise = family.open_sides()
            counted = True if part.weights is None else part.weights > 0
            block = np.vstack([own[~may_fall & counted], -own[~may_rise & counted]])
            yield block / family.unit(family.shape)
