"""The likelihood of all the rows, from one predictor or from several with a `Joint` likelihood."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from pymc_augment.blocks.regression.posterior.description import Outcome
from pymc_augment.blocks.regression.posterior.equation import Equation, share_out
from pymc_augment.calls.flow import Calls, Into, run
from pymc_augment.compiling import Array
from pymc_augment.families.base import Joint
from pymc_augment.sums import add_up


class Likelihood:
    """Outcomes bound to their equations. The `active` equations are those with coordinates."""

    def __init__(
        self, equations: list[Equation], outcomes: list[Outcome], joint: Joint | None
    ) -> None:
        self.equations, self.outcomes, self.joint = equations, outcomes, joint
        self.active = [e for e in equations if e.design.columns or e.groups] or equations
        for index, equation in enumerate(equations):
            families = [outcome.families[index] for outcome in outcomes]
            equation.families = share_out(families, equation.design.bounds)
        self.row_values = np.empty(rows := equations[0].design.rows)
        self._etas = np.empty((len(equations), 1, 0 if joint is None else rows))

    def in_turn(self, turns: Sequence[Calls]) -> Calls:
        """Join one list of calls for each `active` equation.

        During each, that equation's families are the likelihood given all the other equations.
        """
        if self.joint is None:
            return turns[0]
        predicting = [self._predicting_alone(number) for number in range(len(self.equations))]
        calls = [call for of_equation in predicting for call in of_equation]
        for turn, equation in zip(turns, self.active, strict=True):
            number = self.equations.index(equation)
            calls += [self.joint.conditioning(self._etas, number, equation.offset), *turn]
            if equation is not self.active[-1]:
                calls += predicting[number]
        return calls

    def _predicting_alone(self, number: int) -> Calls:
        """Return calls that write a predictor with nothing of the others in its offset."""
        equation, out = self.equations[number], self._etas[number, 0]
        over_rows = equation.over_rows(lambda t: equation.predicting(t, out[equation.spans[t]]))
        return [*equation.resetting_offset(), *equation.refreshing(), *over_rows]

    def locating(self) -> tuple[Calls, Array]:
        """Return calls that compute the predictors, and where they leave them, one a row."""
        if self.joint is None:
            return self.equations[0].locating(), self.equations[0].eta[None]
        calls = [call for k in range(len(self.equations)) for call in self._predicting_alone(k)]
        return calls, self._etas[:, 0]

    def evaluating_rows(self, rows: Array, etas: Array, out: Array) -> Calls:
        """Return calls that write the log likelihoods of some rows, in order, at other ``etas``."""
        if not rows.size:
            return []
        if self.joint is not None:
            return [self.joint.take(rows).evaluating(etas[:, None], None, out[None])]
        calls, first = [], 0
        for family in (outcome.families[0] for outcome in self.outcomes):
            span = slice(*np.searchsorted(rows, [first, first + family.rows]))
            if span.stop > span.start:
                part = family.take(rows[span] - first)
                calls.append(part.evaluating(etas[:, span], part.shape[None], out[None, span]))
            first += family.rows
        return calls

    def evaluating(self, totals: Array | None, located: bool = False) -> Calls:
        """Return calls that fill `row_values` with log likelihoods, and any totals by tile."""
        first, out = self.equations[0], self.row_values

        def adding(tile: int) -> Calls:
            total = partial(add_up, out[first.spans[tile]])
            return [] if totals is None else [Into(totals[tile:], total)]

        if self.joint is None:
            passing = first.over_rows if located else first.locating
            return passing(lambda t: [first.evaluating(t, out[first.spans[t]]), *adding(t)])
        return [
            *self.locating()[0],
            self.joint.evaluating(self._etas, None, out[None]),
            *(call for tile in range(len(first.spans)) for call in adding(tile)),
        ]

    def by_row(self) -> Array:
        """Return each row's log likelihood at the current state."""
        run(self.evaluating(None))
        return self.row_values.copy()

    def by_tile(self) -> list:
        """Return the whole likelihood of each tile: a `Family` or a `Joint`."""
        first = self.equations[0]
        if self.joint is None:
            return first.families
        return share_out([self.joint], first.design.bounds)
