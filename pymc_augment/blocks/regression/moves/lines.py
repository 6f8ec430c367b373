"""Slice sampling along lines, for the directions that the data hardly bound.

Where outcomes are all alike or separated, the likelihood is a wall on one side and flat on the
other. Latents creep there, and a quadratic fitted to the wall is far too narrow for the flat side.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_augment.blocks.regression.moves.move import RegressionMove
from pymc_augment.blocks.regression.moves.setting import Findings, Setting
from pymc_augment.blocks.regression.posterior.density import Density
from pymc_augment.blocks.regression.posterior.laplace import Laplace
from pymc_augment.blocks.regression.posterior.locality import independent
from pymc_augment.blocks.regression.posterior.natural import (
    from_natural,
    natural_units,
    row_slopes,
    to_natural,
)
from pymc_augment.blocks.regression.posterior.roles import Role
from pymc_augment.blocks.regression.posterior.separation import Directions, loose_directions
from pymc_augment.calls.flow import Arrays, Call, Calls, cell
from pymc_augment.chain.learnt import Learnt
from pymc_augment.compiling import Array, kernel
from pymc_augment.costs import CALL, SCALAR
from pymc_augment.gaussian.loadings import Buffers
from pymc_augment.gaussian.prior import log_prior
from pymc_augment.gaussian.stacking import side_by_side
from pymc_augment.kernels.slicing import slicing_each_at_once
from pymc_augment.kernels.target import Target

_WIDTH = 16.0  # Of the interval, in arcsinh of the position: from the centre it reaches 1e6 sds.
_EVALUATIONS = 5.0
# The `Directions.falls` below which a line has a tail too long for the other moves.
_LONG_BESIDE_GOOD_FIT, _LONG = 2.3, 3.0


class Lines(NamedTuple):
    """Line ``j`` has items ``starts[j]`` to ``starts[j + 1]``; each moves one entry of the state.

    ``amount`` and ``centre`` are in the natural units that ``gain`` and ``form`` give.
    """

    starts: Array
    entry: Array
    amount: Array
    centre: Array
    gain: Array
    form: Array


class MovedRows(NamedTuple):
    """The rows that some lines move, the line that moves each, and predictors x rows of slopes."""

    rows: Array
    line: Array
    slopes: Array


@dataclass(eq=False)
class Bundle(Learnt):
    """Some lines, longest tail first.

    A design that is read anew may change the number of coordinates, so the entries that are
    hyperparameters count from the state's end.
    """

    starts: Array
    entry: Array
    amount: Array
    centre: Array


def _bundle(found: Directions, mask: Array) -> Bundle:
    vectors = found.vectors[np.flatnonzero(mask)[np.argsort(found.falls[mask], kind="stable")]]
    starts, entry = vectors.indptr.astype(int), vectors.indices.astype(int)
    anchored = np.where(entry < found.size, entry, entry - found.centre.size)
    return Bundle(starts, anchored, vectors.data, found.centre[entry])


class LineMove(RegressionMove[Bundle]):
    """Slice-sample the exact density along each of some fixed lines, then along a ray from zero.

    1. A line's *position* is the projection of the state on it, in sds from the fit's centre.
    2. The slice (Neal, 2003) is taken in the arcsinh of that, with its Jacobian, so that one step
       crosses a Cauchy tail or lands in a narrow bulk.
    3. A line that moves few rows is judged on those alone. Lines that share no row and no entry
       are independent given the rest, and are sliced side by side.
    4. The ray multiplies its natural values by one factor. It follows the cone of complete
       separation, which widens as it goes.
    """

    roles = (Role.CUTPOINT,)
    depends_on_fit = True
    counts = (1, 2, 4, 8)

    @classmethod
    def applies(cls, setting: Setting) -> bool:
        return setting.accelerate and not setting.regression.description.is_gaussian

    @classmethod
    def coordinates_in(cls, setting: Setting) -> Array:
        return np.arange(setting.regression.size)

    @classmethod
    def starting(cls, setting: Setting, findings: Findings) -> Iterator[Bundle]:
        laplace = findings.laplace
        if not setting.roles.is_static:  # The groups and scales have moved since.
            laplace = Laplace(Density(setting.regression, merge=False))
        found, fits = loose_directions(laplace), setting.proposals_fit
        is_long = found.falls < (_LONG_BESIDE_GOOD_FIT if fits else _LONG)
        # Where every row holds its predictor on both sides, a long tail does not stall the latents.
        families = (family for e in setting.regression.equations for family in e.families)
        is_long &= any(side.any() for family in families for side in family.open_sides())
        if is_long.any():
            yield _bundle(found, is_long)

    def __init__(self, setting: Setting, learnt: Bundle) -> None:
        super().__init__(setting, learnt)
        regression = self.regression
        self.hypers = np.unique(learnt.entry[learnt.entry < 0] + regression.hypers.size).tolist()
        self._natural, size = natural_units(regression), regression.state.size
        starts, self._entry = learnt.starts, learnt.entry % size
        parts, shape = (learnt.amount, self._entry, starts), (starts.size - 1, size)
        vectors = sparse.csr_array(parts, shape, copy=True)  # SciPy may reorder it in place.
        unsteady = abs(vectors) @ ~self._natural.steady > 0
        slopes = row_slopes(regression, sparse.diags_array(1.0 - unsteady) @ vectors)
        moved = sum(map(abs, slopes[1:]), abs(slopes[0]))
        is_local = ~unsteady & (np.diff(moved.indptr) <= moved.shape[1] / 2)
        whole = np.flatnonzero(~is_local)
        self._whole = [self._lines(np.array([j])) for j in whole]
        grouped = [g.coordinates.ravel() for e in regression.equations for g in e.groups]
        on_ray = vectors[whole].indices
        self._ray = np.setdiff1d(on_ray, np.concatenate([[], *grouped])).astype(int)
        self._batches = []
        for batch in independent(np.flatnonzero(is_local), side_by_side([moved, vectors])):
            pairs = moved[batch].tocoo()
            order = np.argsort(pairs.col)
            line, rows = pairs.row[order].astype(int), pairs.col[order].astype(int)
            values = np.array([each[batch][:, rows].sum(axis=0) for each in slopes])
            self._batches.append((self._lines(batch), MovedRows(rows, line, values)))
        one_pass = 3 * CALL + regression.pass_work()
        self.work = one_pass * (2 + _EVALUATIONS * (len(self._whole) + bool(self._ray.size)))
        for lines, rows in self._batches:
            each = 2.5 * CALL + SCALAR * (4 * rows.slopes.size + 20 * lines.entry.size)
            self.work += each * (_EVALUATIONS + 1.5 * math.log(lines.starts.size))

    def _lines(self, chosen: Array) -> Lines:
        starts, (gain, form, _) = self.learnt.starts, self._natural
        lengths = np.diff(starts)[chosen]
        edges = np.r_[0, lengths.cumsum()]
        items = np.arange(edges[-1]) + np.repeat(starts[chosen] - edges[:-1], lengths)
        entry = self._entry[items].astype(int)
        values = self.learnt.amount[items], self.learnt.centre[items]
        return Lines(edges, entry, *values, gain[entry], form[entry])

    def bind(self) -> Calls:
        regression = self.regression
        calls: list[Call] = []
        if self._batches:
            locating, etas = regression.likelihood.locating()
            calls += locating
            for lines, rows in self._batches:
                calls += self._slicing_locally(lines, rows, etas)
        target, entry = regression.target(moved=self.hypers), self._ray
        if self._whole:
            calls += target.calls
        for lines in self._whole:
            calls += self._slicing(lines, target, cell())
        if entry.size:
            gain, form, _ = self._natural
            unused = np.zeros(entry.size)
            ray = Lines(np.array([0, entry.size]), entry, unused, unused, gain[entry], form[entry])
            calls += self._slicing(ray, target, cell(), radial=True)
        return calls

    def _slicing(self, lines: Lines, target: Target, steps: Array, radial: bool = False) -> Calls:
        """Return calls that slice a current target, whose terms are shared equally among lines."""
        regression, count = self.regression, steps.size
        places, firsts = np.zeros((2, count))  # How far each has gone from where it began.
        origin = np.empty((2, lines.entry.size))  # Each item's first value, and its natural one.
        terms = np.empty((count, 2))  # Each line's log density, and the log of its Jacobian.
        arrays = regression.tape.registers, regression.state, places, firsts, steps
        add_up = partial(_add_by_line, target.terms.reshape(count, -1), terms)
        place = partial(_place, int(radial), lines, arrays, origin, terms)
        transformed = Target([place, *target.calls, add_up], terms)
        return [
            partial(_begin, int(radial), lines, arrays, origin, terms),
            add_up,
            *slicing_each_at_once(places, _WIDTH, transformed, regression.stream),
        ]

    def _slicing_locally(self, lines: Lines, rows: MovedRows, etas: Array) -> Calls:
        regression = self.regression
        steps, terms = np.zeros((2, lines.starts.size - 1))
        moved, values = np.empty(rows.slopes.shape), np.empty(rows.rows.size)
        priors = (lines.starts, lines.entry), regression.prior.independent, regression.buffers
        calls: list[Call] = [
            partial(_move_rows, rows, etas, steps, moved),
            *regression.likelihood.evaluating_rows(rows.rows, moved, values),
            partial(_sum_by_line, *priors, rows.line, values, terms),
        ]
        slicing = self._slicing(lines, Target(calls, terms), steps)
        return [*calls, *slicing, partial(_settle_rows, rows.rows, moved, steps, etas)]


@kernel
def _begin(radial: int, lines: Lines, arrays: Arrays, origin: Array, terms: Array) -> None:
    """Note where each line's state is, and write the log Jacobian there."""
    starts, entry, amount, centre, gain, form = lines
    registers, state, places, firsts, _ = arrays
    for j in range(places.size):
        along = length = log_jacobian = 0.0
        for i in range(starts[j], starts[j + 1]):
            origin[0, i] = state[entry[i]]
            origin[1, i] = to_natural(form[i], state[entry[i]])
            along += amount[i] * (registers[gain[i]] * origin[1, i] - centre[i])
            length += amount[i] * amount[i]
            log_jacobian += from_natural(form[i], origin[1, i])[1]
            if registers[gain[i]] == 0.0:  # A scale of zero pins the line.
                log_jacobian = np.nan
        places[j] = 0.0
        firsts[j] = 0.0 if radial else math.asinh(along / length)
        log_jacobian += math.log(math.cosh(firsts[j]))
        terms[j, 1] = log_jacobian if abs(log_jacobian) < np.inf else np.nan


@kernel
def _place(radial: int, lines: Lines, arrays: Arrays, origin: Array, terms: Array) -> None:
    """Put each line's state at its place; write its step in natural units, and the log Jacobian."""
    starts, entry, amount, _, gain, form = lines
    registers, state, places, firsts, steps = arrays
    for j in range(places.size):
        if places[j] == 0.0:  # The way through natural units and back would round.
            steps[j] = 0.0
            for i in range(starts[j], starts[j + 1]):
                state[entry[i]] = origin[0, i]
            continue
        if radial:
            steps[j] = math.expm1(places[j])
            log_jacobian = (starts[j + 1] - starts[j]) * places[j]
        else:
            steps[j] = math.sinh(firsts[j] + places[j]) - math.sinh(firsts[j])
            log_jacobian = math.log(math.cosh(firsts[j] + places[j]))
        for i in range(starts[j], starts[j + 1]):
            speed = origin[1, i] if radial else amount[i] / registers[gain[i]]
            state[entry[i]], log_slope = from_natural(form[i], origin[1, i] + steps[j] * speed)
            log_jacobian += log_slope
        terms[j, 1] = log_jacobian


@kernel
def _add_by_line(by_line: Array, terms: Array) -> None:
    for j in range(terms.shape[0]):
        terms[j, 0] = 0.0
        for term in by_line[j]:
            terms[j, 0] += term


@kernel
def _move_rows(moving: MovedRows, etas: Array, steps: Array, out: Array) -> None:
    rows, line, slopes = moving
    for k in range(out.shape[0]):
        for i in range(rows.size):
            out[k, i] = etas[k, rows[i]] + steps[line[i]] * slopes[k, i]


@kernel
def _sum_by_line(
    items: Arrays, prior: Arrays, buffers: Buffers, line: Array, values: Array, out: Array
) -> None:
    (starts, entry), (kind, nu), (registers, state, _) = items, prior, buffers
    for j in range(out.size):
        out[j] = 0.0
        for c in entry[starts[j] : starts[j + 1]]:
            out[j] += log_prior(kind[c], registers[nu[c]], state[c])
    for i in range(line.size):
        out[line[i]] += values[i]


@kernel
def _settle_rows(rows: Array, moved: Array, steps: Array, etas: Array) -> None:
    for k in range(moved.shape[0]):
        for i in range(rows.size):
            etas[k, rows[i]] = moved[k, i]
    for j in range(steps.size):
        steps[j] = 0.0
