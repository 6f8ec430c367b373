"""Many parameters that each have rows of their own, all updated in one pass.

Discriminations of items, missing covariates and cut-points by group are of this kind.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from pymc_augment.calls.flow import Arrays, Call, Calls, Into, While, cell, copying, run
from pymc_augment.calls.routine import Routine
from pymc_augment.compiling import Array, kernel, summing_kernel
from pymc_augment.costs import BLOCK, CALL, SCALAR
from pymc_augment.gaussian.prior import log_prior
from pymc_augment.moves.learnt import Learnt
from pymc_augment.moves.move import Move, one_less
from pymc_augment.moves.setting import Setting
from pymc_augment.posterior.blocks import ACCEPTED, CLIMBS, Blocks, Fit, blank_fit
from pymc_augment.posterior.description import PADDING, Batch
from pymc_augment.posterior.laplace import Laplace

_ROUNDS = 1, 2, 4  # In one run, which evaluates the likelihood once more to begin.


@dataclass(eq=False)
class LocalFits(Learnt):
    """A `Fit` for each batch."""

    fits: tuple[Fit, ...]


class LocalMove(Move[LocalFits]):
    """Metropolis-Hastings on every block of a `Batch` at once, for each batch in turn.

    1. Propose all its blocks from `Blocks`, and evaluate each row and each term of the prior.
    2. `_weighing`: add up those that belong to each block. No two blocks share one.
    3. Accept or reject each block by itself, and keep the likelihood of the rows that changed.
    """

    counts = (1, 2, 3, 4, 6, 8)

    @staticmethod
    def applying(setting: Setting, laplace: Laplace) -> Iterator[LocalFits]:
        if batches := setting.regression.description.inner.batches:
            sizes = ((batch.entries != PADDING).sum(axis=0) for batch in batches)
            yield LocalFits(tuple(map(blank_fit, sizes)))

    def __init__(self, setting: Setting, learnt: LocalFits) -> None:
        super().__init__(setting, learnt)
        regression = self.regression
        chain = regression.stream, regression.tuning, setting.marginal_tally
        batches = regression.description.inner.batches
        self._batches = [(b, Blocks(f, *chain)) for b, f in zip(batches, learnt.fits, strict=True)]
        self._rows = np.empty(regression.equations[0].design.rows)
        self._rounds = cell()
        self.choose(0)

    @property
    def variants(self) -> int:
        return len(_ROUNDS) if self.setting.accelerate else 1

    def choose(self, variant: int) -> None:
        regression, self._rounds[0] = self.regression, _ROUNDS[variant]
        self.work = regression.redesigning_work + 2 * regression.tape.core_work()
        self.work += sum(equation.pass_work() for equation in regression.equations)
        self.work += _ROUNDS[variant] * sum(
            self.work + 8 * CALL + BLOCK * batch.entries.size + SCALAR * batch.rows.size
            for batch, _ in self._batches
        )

    def bind(self) -> Calls:
        regression, left = self.regression, cell()
        turn: list[Call] = []
        for batch, blocks in self._batches:
            merging = batch.starts, batch.rows, blocks.record[ACCEPTED]
            turn += [
                *self._reading(batch, blocks),
                blocks.proposing(),
                *self._trying(batch, blocks),
                regression.rejected.noting(blocks.new_heights),
                blocks.settling(),
                partial(_keep_rows, merging, regression.likelihood.row_values, self._rows),
                *self._putting(batch, blocks.values),
            ]
        return [
            *self._starting(),
            copying(self._rounds, left),
            While(left, [*turn, Into(left, partial(one_less, left))]),
            *regression.redesigning(),
        ]

    def _starting(self) -> Calls:
        likelihood = self.regression.likelihood
        return [*likelihood.evaluating(None), copying(likelihood.row_values, self._rows)]

    def _reading(self, batch: Batch, blocks: Blocks) -> Calls:
        """Return calls that read each block's values, and take its prior as its height."""
        getting = partial(_get, batch.entries, self.regression.state, blocks.values)
        return [getting, self._weighing(batch, blocks.heights)]

    def _putting(self, batch: Batch, values: Array) -> Calls:
        putting = partial(_put, batch.entries, values, self.regression.state)
        return [putting, *self.regression.syncing()]

    def _trying(self, batch: Batch, blocks: Blocks) -> Calls:
        regression, height = self.regression, blocks.new_heights
        by_row = regression.likelihood.row_values, self._rows
        return [
            *self._putting(batch, blocks.proposed),
            *regression.redesigning(),
            *regression.likelihood.evaluating(None),
            self._weighing(batch, height),
            partial(_add_changes, batch.starts, batch.rows, by_row, height),
        ]

    def _weighing(self, batch: Batch, out: Array) -> Call:
        regression, terms = self.regression, (batch.terms, batch.term_block)
        chain = regression.tape.registers, regression.state
        return partial(_sum_priors, batch.entries, terms, regression.prior.independent, chain, out)

    def climb(self) -> None:
        """Fit the proposals to the curvature, go uphill, and from there to a typical state."""
        regression = self.regression
        for batch, blocks in self._batches:
            run([*self._starting(), *self._reading(batch, blocks)])
            blocks.climb(Routine(self._trying(batch, blocks)))
            run([*self._putting(batch, blocks.fit.centre), *regression.redesigning()])
        self.choose(len(_ROUNDS) - 1)
        run(self.bind())

    def fit(self, laplace: Laplace) -> None:
        bulk = self.regression.state.copy()
        for _ in range(CLIMBS):
            self.climb()
        self.regression.restore(bulk)

    def observe(self, refit: bool) -> None:
        for _, blocks in self._batches if refit else ():
            blocks.refit()


@kernel
def _get(entries: Array, state: Array, out: Array) -> None:
    for i in range(entries.size):
        out.flat[i] = 0.0 if entries.flat[i] == PADDING else state[entries.flat[i]]


@kernel
def _put(entries: Array, values: Array, state: Array) -> None:
    for i in range(entries.size):
        if entries.flat[i] != PADDING:
            state[entries.flat[i]] = values.flat[i]


@kernel
def _sum_priors(entries: Array, terms: Arrays, prior: Arrays, chain: Arrays, out: Array) -> None:
    (register, block), (kind, nu), (registers, state) = terms, prior, chain
    for b in range(out.size):
        out[b] = 0.0
    for i in range(entries.shape[0]):
        for b in range(out.size):
            c = entries[i, b]
            if c != PADDING and c < kind.size:
                out[b] += log_prior(kind[c], registers[nu[c]], state[c])
    for i in range(register.size):
        out[block[i]] += registers[register[i]]


@summing_kernel
def _add_changes(starts: Array, rows: Array, by_row: Arrays, out: Array) -> None:
    new, old = by_row
    for b in range(out.size):
        total = 0.0
        for i in range(starts[b], starts[b + 1]):
            total += new[rows[i]] - old[rows[i]]
        out[b] += total


@kernel
def _keep_rows(merging: Arrays, new: Array, out: Array) -> None:
    starts, rows, accepted = merging
    for b in range(accepted.size):
        for i in range(starts[b], starts[b + 1] if accepted[b] else starts[b]):
            out[rows[i]] = new[rows[i]]
