"""Many parameters that each have rows of their own, all updated in one pass.

Discriminations of items, missing covariates and cut-points by group are of this kind.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from pymc_augment.blocks.regression.moves.move import RegressionMove, one_less
from pymc_augment.blocks.regression.moves.setting import Findings, Setting
from pymc_augment.blocks.regression.posterior.description import Batch
from pymc_augment.blocks.regression.posterior.roles import Role
from pymc_augment.calls.flow import Arrays, Call, Calls, Into, While, cell, copying, run
from pymc_augment.calls.routine import Routine
from pymc_augment.chain.learnt import Learnt
from pymc_augment.compiling import Array, kernel, summing_kernel
from pymc_augment.costs import BLOCK, CALL, SCALAR
from pymc_augment.entries import PADDING, get_entries, put_entries
from pymc_augment.gaussian.prior import log_prior
from pymc_augment.kernels.fitted import ACCEPTED, CLIMBS, Fit, FittedProposals, blank_fit

_ROUNDS = 1, 2, 4  # In one run, which evaluates the likelihood once more to begin.


@dataclass(eq=False)
class LocalFits(Learnt):
    """A `Fit` for each batch."""

    fits: tuple[Fit, ...]


class LocalMove(RegressionMove[LocalFits]):
    """Metropolis-Hastings on every set of a `Batch` at once, for each batch in turn.

    1. Draw all its sets from `FittedProposals`, and evaluate each row and each term of the prior.
    2. `_weighing`: add up those that belong to each set. No two sets share one.
    3. Accept or reject each set by itself, and keep the likelihood of the rows that changed.
    """

    counts = (1, 2, 3, 4, 6, 8)

    roles = (Role.BATCHED,)

    @classmethod
    def coordinates_in(cls, setting: Setting) -> Array:
        batches = setting.regression.description.inner.batches
        entries = np.concatenate([batch.entries.ravel() for batch in batches])
        return entries[(entries != PADDING) & (entries < setting.regression.size)]

    @classmethod
    def starting(cls, setting: Setting, findings: Findings) -> Iterator[LocalFits]:
        batches = setting.regression.description.inner.batches
        sizes = ((batch.entries != PADDING).sum(axis=0) for batch in batches)
        yield LocalFits(tuple(map(blank_fit, sizes)))

    def __init__(self, setting: Setting, learnt: LocalFits) -> None:
        super().__init__(setting, learnt)
        regression, controls = self.regression, self.controls
        self._batches = [
            (batch, FittedProposals(fit, controls.stream, controls.tuning, controls.marginal_tally))
            for batch, fit in zip(regression.description.inner.batches, learnt.fits, strict=True)
        ]
        self._rows = np.empty(regression.equations[0].design.rows)  # Their present log likelihoods.
        self._rounds = cell()
        self.variants = len(_ROUNDS) if setting.accelerate else 1
        self.choose(0)

    def choose(self, variant: int) -> None:
        regression = self.regression
        self._rounds[0] = _ROUNDS[variant]
        evaluation = regression.redesigning_work + 2 * regression.tape.core_work()
        evaluation += regression.pass_work()
        each_round = sum(
            evaluation + 8 * CALL + BLOCK * batch.entries.size + SCALAR * batch.rows.size
            for batch, _ in self._batches
        )
        self.work = evaluation + _ROUNDS[variant] * each_round

    def bind(self) -> Calls:
        regression, left = self.regression, cell()
        turn: list[Call] = []
        for batch, proposals in self._batches:
            merging = batch.starts, batch.rows, proposals.record[ACCEPTED]
            turn += [
                *self._reading(batch, proposals),
                proposals.proposing(),
                *self._trying(batch, proposals),
                regression.rejected.noting(proposals.new_log_densities),
                proposals.settling(),
                partial(_keep_rows, merging, regression.likelihood.row_values, self._rows),
                # No row is looked at before the next trial, which writes the design again.
                *self._putting(batch, proposals.values, defers_design=True),
            ]
        return [
            *self._starting(),
            copying(self._rounds, left),
            While(left, [*turn, Into(left, partial(one_less, left))]),
            *regression.following(self.hypers),
        ]

    def _starting(self) -> Calls:
        likelihood = self.regression.likelihood
        return [*likelihood.evaluating(None), copying(likelihood.row_values, self._rows)]

    def _reading(self, batch: Batch, proposals: FittedProposals) -> Calls:
        """Return calls that read each set's values, and take its prior as its log density."""
        getting = partial(get_entries, batch.entries, self.regression.state, proposals.values)
        return [getting, self._weighing(batch, proposals.log_densities)]

    def _putting(self, batch: Batch, values: Array, defers_design: bool = False) -> Calls:
        putting = partial(put_entries, batch.entries, values, self.regression.state)
        return [putting, *self.regression.following(self.hypers, defers_design=defers_design)]

    def _trying(self, batch: Batch, proposals: FittedProposals) -> Calls:
        regression, log_densities = self.regression, proposals.new_log_densities
        by_row = regression.likelihood.row_values, self._rows
        return [
            *self._putting(batch, proposals.proposed),
            *regression.likelihood.evaluating(None),
            self._weighing(batch, log_densities),
            partial(_add_changes, batch.starts, batch.rows, by_row, log_densities),
        ]

    def _weighing(self, batch: Batch, out: Array) -> Call:
        regression, terms = self.regression, (batch.terms, batch.term_set)
        chain = regression.tape.registers, regression.state
        return partial(_sum_priors, batch.entries, terms, regression.prior.independent, chain, out)

    def climb(self) -> None:
        """Fit the proposals to the curvature, go uphill, and from there to a typical state."""
        for batch, proposals in self._batches:
            run([*self._starting(), *self._reading(batch, proposals)])
            proposals.climb(Routine(self._trying(batch, proposals)))
            run(self._putting(batch, proposals.fit.centre))
        self.choose(len(_ROUNDS) - 1)
        run(self.bind())

    def fit(self, findings: Findings) -> None:
        bulk = self.regression.state.copy()
        for _ in range(CLIMBS):
            self.climb()
        self.regression.restore(bulk)

    def observe(self, refit: bool) -> None:
        if refit:
            for _, proposals in self._batches:
                proposals.refit()


@kernel
def _sum_priors(entries: Array, terms: Arrays, prior: Arrays, chain: Arrays, out: Array) -> None:
    (register, owner), (kind, nu), (registers, state) = terms, prior, chain
    for s in range(out.size):
        out[s] = 0.0
    for i in range(entries.shape[0]):
        for s in range(out.size):
            c = entries[i, s]
            if c != PADDING and c < kind.size:
                out[s] += log_prior(kind[c], registers[nu[c]], state[c])
    for i in range(register.size):
        out[owner[i]] += registers[register[i]]


@summing_kernel
def _add_changes(starts: Array, rows: Array, by_row: Arrays, out: Array) -> None:
    new, old = by_row
    for s in range(out.size):
        total = 0.0
        for i in range(starts[s], starts[s + 1]):
            total += new[rows[i]] - old[rows[i]]
        out[s] += total


@kernel
def _keep_rows(merging: Arrays, new: Array, out: Array) -> None:
    starts, rows, accepted = merging
    for s in range(accepted.size):
        if accepted[s]:
            for i in range(starts[s], starts[s + 1]):
                out[rows[i]] = new[rows[i]]
