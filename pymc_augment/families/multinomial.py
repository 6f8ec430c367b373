"""Multinomial logit, as one binary logit a class with the others in its offset.

Given the other classes, class ``q`` is a logit in ``eta[q] - log C``, where ``C`` is the sum of
``exp(eta[t])`` over ``t != q`` (Holmes and Held, 2006, with their 2011 correction).
"""

import copy
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Self

import numpy as np
from scipy import special

from pymc_augment import costs
from pymc_augment.calls.flow import Call
from pymc_augment.compiling import Array, internal, kernel
from pymc_augment.families.base import Joint, Section
from pymc_augment.variates.elementary import exp, log


class Softmax(Joint):
    """The joint likelihood of ``counts``, which is classes x rows."""

    only_differences = True

    def __init__(self, sections: Sequence[Section]) -> None:
        self._bind(
            np.hstack(
                [
                    np.array([own.y for own in families]) * (1.0 if weights is None else weights)
                    for families, weights in sections
                ]
            )
        )

    def _bind(self, counts: Array) -> None:
        self.counts = np.ascontiguousarray(counts, dtype=float)
        self.trials = self.counts.sum(axis=0)
        self.rows = self.trials.size
        self.cost = costs.Row(0.0, costs.SOFTMAX_CLASS * (1 + len(counts)))

    def take(self, rows: Array | slice) -> Self:
        part = copy.copy(self)
        part._bind(self.counts[:, rows])
        return part

    def outcomes(self) -> Array:
        return self.counts.T

    def evaluating(self, eta: Array, shape: Array | None, out: Array) -> Call:
        return partial(_log_likelihood, eta, self.counts, out)

    def conditioning(self, eta: Array, number: int, offset: Array) -> Call:
        return partial(subtract_others, eta, number, offset)

    def derivatives(
        self, eta: Array, shape: Array, pairs: list[tuple[int, int]]
    ) -> tuple[Array, list[Array]]:
        shares = special.softmax(eta, axis=0)
        return self.counts - self.trials * shares.mean(axis=1), [
            self.trials * (shares[k] * ((k == t) - shares[t])).mean(axis=0) for k, t in pairs
        ]

    def margins(self, slopes: list[Array]) -> Iterator[Array]:
        for chosen, seen in zip(slopes, self.counts > 0, strict=True):
            yield np.vstack([(chosen - other)[seen] for other in slopes])


@kernel
def subtract_others(eta: Array, left_out: int, offset: Array) -> None:
    """Subtract ``log C`` from one class's offset; ``eta`` is classes x 1 x rows."""
    work = np.empty((2, offset.size))
    _log_sum_exp(eta, 0, left_out, work)
    for i in range(offset.size):
        offset[i] -= work[0, i]


@internal
def _log_sum_exp(eta: Array, candidate: int, left_out: int, work: Array) -> None:
    largest, total = work[0], work[1]
    for i in range(total.size):
        largest[i], total[i] = -np.inf, 0.0
    for k in range(eta.shape[0]):
        if k != left_out:
            values = eta[k, candidate]
            for i in range(total.size):
                largest[i] = values[i] if values[i] > largest[i] else largest[i]
    for k in range(eta.shape[0]):
        if k != left_out:
            values = eta[k, candidate]
            for i in range(total.size):
                total[i] += exp(values[i] - largest[i])
    for i in range(total.size):
        largest[i] += log(total[i])


@kernel
def _log_likelihood(eta: Array, counts: Array, out: Array) -> None:
    work = np.empty((2, out.shape[1]))
    for candidate in range(out.shape[0]):
        _log_sum_exp(eta, candidate, eta.shape[0], work)
        result, normaliser = out[candidate], work[0]
        for i in range(result.size):
            result[i] = 0.0
        for k in range(eta.shape[0]):
            values, count = eta[k, candidate], counts[k]
            for i in range(result.size):
                # Apart, two huge products would leave their rounding, which may be positive.
                result[i] += count[i] * (values[i] - normaliser[i])
