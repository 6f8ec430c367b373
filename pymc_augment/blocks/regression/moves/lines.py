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
from pymc_augment.calls.flow import Arrays, Call, Calls, Into, While, cell
from pymc_augment.chain.learnt import Learnt
from pymc_augment.compiling import Array, kernel
from pymc_augment.costs import CALL, SCALAR
from pymc_augment.gaussian.loadings import Buffers
from pymc_augment.gaussian.prior import log_prior
from pymc_augment.gaussian.stacking import side_by_side
from pymc_augment.kernels.slicing import MOST_SHRINKS
from pymc_augment.kernels.target import Target
from pymc_augment.variates.stream import next_uniform

_WIDTH = 16.0  # Of the interval, in arcsinh of the position: from the centre it reaches 1e6 sds.
_EVALUATIONS = 5.0
# The `Directions.falls` below which a line runs in every draw, and below which it is worth a try.
_LONG_BESIDE_GOOD_FIT, _LONG, _SKEWED = 2.3, 3.0, 3.7
_MOST_WHOLE = 32  # Of the optional lines that need a pass over all rows.
_LEVEL, _LOWER, _UPPER, _FIRST, _PLACE, _JACOBIAN, _SHRINKS, _MEMORY = range(8)
_DONE = -1.0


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
    """Some lines, longest tail first, and whether tuning must keep them.

    A design that is read anew may change the number of coordinates, so the entries that are
    hyperparameters count from the state's end.
    """

    required: bool
    starts: Array
    entry: Array
    amount: Array
    centre: Array


def _bundle(found: Directions, mask: Array, required: bool) -> Bundle:
    vectors = found.vectors[np.flatnonzero(mask)[np.argsort(found.falls[mask], kind="stable")]]
    starts, entry = vectors.indptr.astype(int), vectors.indices.astype(int)
    anchored = np.where(entry < found.size, entry, entry - found.centre.size)
    return Bundle(required, starts, anchored, vectors.data, found.centre[entry])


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
            yield _bundle(found, is_long, required=True)
        may_help = not fits and (setting.is_dense or (found.falls < _SKEWED).any())
        if (is_long.any() or may_help) and not is_long.all():
            yield _bundle(found, ~is_long, required=False)

    def __init__(self, setting: Setting, learnt: Bundle) -> None:
        super().__init__(setting, learnt)
        regression, required = self.regression, learnt.required
        self.counts = (1, 2, 4, 8) if required else (0, 1, 2, 4)
        self.hypers = np.unique(learnt.entry[learnt.entry < 0] + regression.hypers.size).tolist()
        self._natural, size = natural_units(regression), regression.state.size
        starts, self._entry = learnt.starts, learnt.entry % size
        parts, shape = (learnt.amount, self._entry, starts), (starts.size - 1, size)
        vectors = sparse.csr_array(parts, shape, copy=True)  # SciPy may reorder it in place.
        unsteady = abs(vectors) @ ~self._natural.steady > 0
        slopes = row_slopes(regression, sparse.diags_array(1.0 - unsteady) @ vectors)
        moved = sum(map(abs, slopes[1:]), abs(slopes[0]))
        is_local = ~unsteady & (np.diff(moved.indptr) <= moved.shape[1] / 2)
        whole = np.flatnonzero(~is_local)[: None if required else _MOST_WHOLE]
        self._whole = [self._lines(np.array([j])) for j in whole]
        grouped = [g.coordinates.ravel() for e in regression.equations for g in e.groups]
        on_ray = vectors[whole if required else whole[:0]].indices
        self._ray = np.setdiff1d(on_ray, np.concatenate([[], *grouped])).astype(int)
        self._batches = []
        for batch in independent(np.flatnonzero(is_local), side_by_side([moved, vectors])):
            own = moved[batch].tocoo()
            order = np.argsort(own.col)
            line, rows = own.row[order].astype(int), own.col[order].astype(int)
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
        own = np.r_[0, lengths.cumsum()]
        items = np.arange(own[-1]) + np.repeat(starts[chosen] - own[:-1], lengths)
        entry = self._entry[items].astype(int)
        values = self.learnt.amount[items], self.learnt.centre[items]
        return Lines(own, entry, *values, gain[entry], form[entry])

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
            calls += self._slicing(lines, target, np.empty(1))
        if entry.size:
            gain, form, _ = self._natural
            unused = np.zeros(entry.size)
            ray = Lines(np.array([0, entry.size]), entry, unused, unused, gain[entry], form[entry])
            calls += self._slicing(ray, target, cell(), radial=True)
        return calls

    def _slicing(self, lines: Lines, target: Target, steps: Array, radial: bool = False) -> Calls:
        """Return calls that slice a current target, whose terms are shared equally among lines."""
        regression, going = self.regression, cell()
        chain = regression.tape.registers, regression.stream, regression.state
        work = steps, np.empty((2, lines.entry.size)), np.empty((steps.size, _MEMORY))
        arrays = int(radial), lines, target.terms.reshape(steps.size, -1), chain, work
        start, go_on = (Into(going, partial(_slice, first, *arrays)) for first in (1, 0))
        return [start, While(going, [*target.calls, go_on])]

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
def _slice(
    first: int, radial: int, lines: Lines, terms: Array, chain: Arrays, work: Arrays
) -> float:
    """Judge each line's last point and move to its next; return how many are still moving."""
    starts, entry, amount, centre, gain, form = lines
    (registers, stream, state), (steps, origin, memory) = chain, work
    going = 0.0
    for j in range(steps.size):
        own, items, value = memory[j], range(starts[j], starts[j + 1]), 0.0
        for term in terms[j]:
            value += term
        if first:
            along = length = jacobian = 0.0
            for i in items:
                origin[0, i], origin[1, i] = state[entry[i]], to_natural(form[i], state[entry[i]])
                along += amount[i] * (registers[gain[i]] * origin[1, i] - centre[i])
                length += amount[i] * amount[i]
                jacobian += from_natural(form[i], origin[1, i])[1]
                if registers[gain[i]] == 0.0:  # A scale of zero pins the line.
                    jacobian = np.nan
            place = 0.0 if radial else math.asinh(along / length)
            own[_LEVEL] = value + jacobian + math.log(math.cosh(place) * next_uniform(stream))
            own[_FIRST], own[_LOWER] = place, place - _WIDTH * next_uniform(stream)
            own[_UPPER] = own[_LOWER] + _WIDTH
            own[_SHRINKS] = 0.0 if abs(own[_LEVEL]) < np.inf else _DONE
        elif own[_SHRINKS] > MOST_SHRINKS or own[_LEVEL] < value + own[_JACOBIAN] < np.inf:
            own[_SHRINKS] = _DONE
        else:
            own[_LOWER if own[_PLACE] < own[_FIRST] else _UPPER] = own[_PLACE]
        if own[_SHRINKS] == _DONE:
            continue
        going, own[_SHRINKS] = going + 1.0, own[_SHRINKS] + 1.0
        own[_PLACE] = place = own[_LOWER] + (own[_UPPER] - own[_LOWER]) * next_uniform(stream)
        if radial:
            steps[j], jacobian = math.expm1(place), len(items) * place
        else:
            steps[j] = math.sinh(place) - math.sinh(own[_FIRST])
            jacobian = math.log(math.cosh(place))
        for i in items:
            speed = origin[1, i] if radial else amount[i] / registers[gain[i]]
            state[entry[i]], stretch = from_natural(form[i], origin[1, i] + steps[j] * speed)
            jacobian += stretch
            if own[_SHRINKS] > MOST_SHRINKS:
                state[entry[i]] = origin[0, i]
        steps[j], own[_JACOBIAN] = 0.0 if own[_SHRINKS] > MOST_SHRINKS else steps[j], jacobian
    return going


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
