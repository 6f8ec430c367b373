"""Translate between PyMC's point and a regression's state."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from pymc_augment.calls.flow import Arrays, Call, Calls, copying
from pymc_augment.chain.state import State
from pymc_augment.compiling import Array, kernel
from pymc_augment.gaussian.loadings import CONSTANT, apply_loadings, concatenate, select
from pymc_augment.reading.affine.flatten import entries_of
from pymc_augment.reading.affine.recorder import Recorder
from pymc_augment.reading.graph import ModelGraph, Point
from pymc_augment.reading.hypers import Hypers, from_shares, to_shares
from pymc_augment.reading.priors.coefficient import Coefficient, Sums
from pymc_augment.reading.priors.zero_sum import embed_zero_sum, project_zero_sum
from pymc_augment.sums import dot
from pymc_augment.tape.tape import FIRST_HYPER, Tape

_Maps = tuple[Callable[[Array], Array], Callable[[Array], Array]]
"""From a variable's value in the point to its entries in the state, and back."""
_PLAIN: _Maps = np.asarray, np.asarray
_ZERO_SUM: _Maps = embed_zero_sum, project_zero_sum
_SHARES: _Maps = to_shares, from_shares


class Coordinates:
    """The triangular map from coordinates to the values of the Gaussian variables."""

    def __init__(
        self,
        graph: ModelGraph,
        coefficients: Sequence[Coefficient],
        hypers: Hypers,
        recorder: Recorder,
    ) -> None:
        parts, size = [], 0
        for coefficient in coefficients:
            entries = entries_of(coefficient.stored, recorder)
            parts.append(entries._replace(target=entries.target + size))
            size += coefficient.coordinates.size
        entries = concatenate(parts)
        self.loadings = select(entries, np.argsort(entries.target, kind="stable"))
        self._zero_sums = [c.coordinates[..., 0].ravel() for c in coefficients if c.has_extra_entry]
        self._unseen = [c.coordinates for c in coefficients if c.sums is Sums.IGNORED]
        self._values = np.empty((1, size + recorder.hypers.size))
        self._gaussian, self._hypers = self._values[0, :size][None], self._values[0, size:]
        self._slots, start = [], 0
        shapes = [
            (c.rv, c.coordinates.shape, _ZERO_SUM if c.has_extra_entry else _PLAIN)
            for c in coefficients
        ]
        shapes += [
            (rv, hypers.numbered(rv).shape, _SHARES if rv in hypers.shares else _PLAIN)
            for rv in hypers.variables
        ]
        for rv, shape, maps in shapes:
            view = self._values[0, start : (start := start + np.prod(shape, dtype=int))]
            value = graph.values[rv]
            self._slots.append((value.name, view.reshape(shape), np.dtype(value.dtype), maps))

    def renumber(self, number: Array) -> None:
        """Go from the recorded registers to the tape's."""
        self.loadings = self.loadings._replace(gain=number[self.loadings.gain].astype(np.int32))

    def load(self, point: Point, tape: Tape, hypers: Array) -> None:
        """Read a point, and write its hyperparameters. Run the tape next, and then `solve`."""
        for name, view, _, (embed, _) in self._slots:
            view[...] = embed(np.asarray(point[name], float))
        if hypers.size:
            hypers[:] = self._hypers
            tape.shift(hypers)

    def solve(self, registers: Array, state: Array) -> bool:
        """Write the loaded point's coordinates, and say whether they are all finite."""
        return _solve(tuple(self.loadings), registers, self._gaussian, state)

    @property
    def are_stored_plainly(self) -> bool:
        """Whether each value variable has one entry for each of its coordinates, and no other."""
        return not self._unseen and all(maps is _PLAIN for *_, maps in self._slots)

    def solving(self, shared: State, tape: Tape, state: Array) -> Calls:
        """Return calls that `solve` for the values in a chain's state, if `are_stored_plainly`."""
        values, calls = np.empty(self._gaussian.shape), []
        for name, span in self._spans():
            if span.start < values.size:
                calls.append(copying(shared[name], values[0, span]))
        return [*calls, partial(_solve, tuple(self.loadings), tape.memory, values, state)]

    def publishing(self, tape: Tape, state: Array, shared: State) -> Calls:
        """Return calls that write the values to a chain's state, if `are_stored_plainly`."""
        values, count = np.empty(self._values.shape), self._hypers.size
        rows = tape.memory[None], state[None], values
        calls: list[Call] = [partial(apply_loadings, tuple(self.loadings), *rows)]
        if count:
            calls.append(
                copying(tape.memory[FIRST_HYPER : FIRST_HYPER + count], values[0, -count:])
            )
        return [*calls, *(copying(values[0, span], shared[name]) for name, span in self._spans())]

    def _spans(self) -> Iterator[tuple[str, slice]]:
        start = 0
        for name, view, *_ in self._slots:
            yield name, slice(start, start + view.size)
            start += view.size

    def draw_unseen(self, seed: int, state: Array) -> None:
        """After `solve`, draw the means of `Sums.IGNORED`, which the point does not hold."""
        if self._unseen:
            rng = np.random.default_rng(seed)
            for coordinates in self._unseen:
                *batch, length = coordinates.shape
                state[coordinates] += rng.normal(0, length**-0.5, (*batch, 1))

    def values(self, registers: Array, states: Array) -> tuple[Point, bool]:
        """Return each variable's values in some states, by rows, and whether all are finite.

        ``registers`` has one row, or one for each state.
        """
        values, start, found = np.empty((len(states), self._values.size)), 0, {}
        apply_loadings(tuple(self.loadings), registers, states, values)
        if count := self._hypers.size:
            values[:, -count:] = registers[:, FIRST_HYPER : FIRST_HYPER + count]
        for name, view, dtype, (_, project) in self._slots:
            entries = values[:, start : (start := start + view.size)].reshape(
                len(states), *view.shape
            )
            found[name] = project(entries).astype(dtype, order="C")
        return found, math.isfinite(dot(flat := values.reshape(-1), flat))

    def point(self, registers: Array, state: Array) -> Point:
        """Return the variables' values in one state."""
        return {
            name: by_row[0, ...]
            for name, by_row in self.values(registers[None], state[None])[0].items()
        }

    def conditioning(self, registers: Array) -> float:
        """Return the most by which solving for a coordinate magnifies rounding in the values."""
        target, coordinate, gain, weight = self.loadings
        squares = (weight * registers[gain]) ** 2
        whole = np.bincount(target, squares, self._gaussian.size)
        diagonal = np.bincount(target, squares * (target == coordinate), self._gaussian.size)
        return float(np.sqrt(np.max(whole / diagonal, initial=1.0)))

    @cached_property
    def _diagonal(self) -> tuple[float, Array, Array, sparse.csr_array]:
        """The map's diagonal, but for one entry of each zero sum.

        Most entries are a weight times one register: the log of those weights, the registers and
        their counts. The others are a matrix over the registers.
        """
        target, coordinate, gain, weight = self.loadings
        is_own = (target == coordinate) & ~np.isin(target, np.concatenate([[], *self._zero_sums]))
        is_alone = is_own & (np.bincount(target, is_own)[target] == 1)
        gains, counts = np.unique(gain[is_alone], return_counts=True)
        rest = is_own & ~is_alone
        distinct, rows = np.unique(target[rest], return_inverse=True)
        shape = distinct.size, gain.max(initial=0) + 1
        sums = sparse.csr_array((weight[rest], (rows, gain[rest])), shape)
        return float(np.log(np.abs(weight[is_alone])).sum()), gains, counts, sums

    def log_determinants(self, registers: Array) -> Array:
        """Return the log of the volume by which each row of registers stretches the coordinates."""
        fixed, gains, counts, sums = self._diagonal
        total = fixed + (np.log(np.abs(registers[:, gains])) * counts).sum(axis=1)
        if sums.shape[0]:
            total += np.log(np.abs(sums @ registers[:, : sums.shape[1]].T)).sum(axis=0)
        return total

    def log_prior_of_unseen(self, states: Array) -> Array:
        """Return each state's log prior of what no value holds: ignored means, and any padding."""
        padding = states[:, self._gaussian.size : states.shape[1] - self._hypers.size]
        total = -(padding**2).sum(axis=1) / 2
        for coordinates in self._unseen:
            sums = states[:, coordinates].sum(axis=-1).reshape(len(states), -1)
            total -= (sums**2).sum(axis=1) / (2 * coordinates.shape[-1])
        return total


@kernel
def _solve(loadings: Arrays, registers: Array, values: Array, state: Array) -> bool:
    target, coordinate, gain, weight = loadings
    entry, finite = 0, True
    for i in range(values.size):
        rest, diagonal = values[0, i], 0.0
        while entry < target.size and target[entry] == i:
            loading, at = weight[entry] * registers[gain[entry]], coordinate[entry]
            if at == i:
                diagonal += loading
            else:
                rest -= loading * (1.0 if at == CONSTANT else state[at])
            entry += 1
        state[i] = rest / diagonal
        finite &= abs(state[i]) < np.inf
    return finite
