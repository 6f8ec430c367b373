"""A block with some variables summed out, kept in step with the model's variables."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
from pytensor.graph.basic import Variable
from scipy import sparse

from pymc_augment.blocks.discrete.forest import Labels
from pymc_augment.blocks.discrete.windows import Windows
from pymc_augment.blocks.gradient.block import Options
from pymc_augment.blocks.hidden import Hidden
from pymc_augment.blocks.summed import paths, proposals
from pymc_augment.blocks.summed.block import DrawnBlock, SummedBlock, Tuned, Wiring
from pymc_augment.blocks.summed.moves import SummedMove, SwapMove, Swaps
from pymc_augment.blocks.summed.proposals import PlaceProposals, SummedProposals
from pymc_augment.blocks.summed.summation import Summation
from pymc_augment.blocks.vectors.effects import GroupProposals, NearlyNormal, Quadratic
from pymc_augment.calls.flow import Call, cell, copying, run
from pymc_augment.chain.chain import Chain
from pymc_augment.chain.controls import Controls
from pymc_augment.chain.learnt import Learnt
from pymc_augment.chain.state import State
from pymc_augment.chain.turn import Draws
from pymc_augment.compiling import Array
from pymc_augment.errors import StartError
from pymc_augment.gaussian.threads import serial_blas
from pymc_augment.kernels import nuts
from pymc_augment.kernels.mixed_t import MixedT
from pymc_augment.reading.graph import Point, quoted
from pymc_augment.reading.labels.swaps import sorted_swaps
from pymc_augment.reading.summing import Reading
from pymc_augment.steps import summed_checks as checks
from pymc_augment.steps.binding import Beginning, Binding, Ending, Moves, Start
from pymc_augment.steps.scatter import REACHES, apart, scattered
from pymc_augment.steps.source import Source

_CHECKED_DRAWS = 90, 270  # Under pm.sample, those that are compared with the model.
_MOST_MENDINGS = 300  # Windows that are tried, to find possible values.
_FEW = 12  # Parameters.


class SummedBinding(Binding):
    """Joins a `SummedBlock` to its variables, or if they are all hidden, a `DrawnBlock`.

    Only the latter can have several readings, which are the entries of one variable.

    Attributes
    ----------
    parameters, hidden : list of Variable
        Those that move with the others summed out, and those others.
    """

    def __init__(
        self,
        readings: Sequence[Reading],
        options: Options,
        accelerate: bool,
        jumps: MixedT | None = None,
    ) -> None:
        """``jumps`` proposes from each of the posterior's modes, if those are known."""
        self._jumps = jumps
        first, graph = readings[0], readings[0].graph
        self.readings, self._options, self._accelerate = readings, options, accelerate
        self.parameters, self.hidden = first.parameters, list(first.hidden)
        ours = [rv for rv in graph.free if rv in first.hidden or rv in self.parameters]
        others = graph.depends(*(graph.terms[owner] for owner in first.owners)).difference(ours)
        super().__init__(graph, ours, others)
        self._likes = {name: np.asarray(first.point[name]) for name in self.writes}
        self._moved = [graph.values[rv].name for rv in self.parameters]
        self._drawn = [graph.values[rv].name for rv in self.hidden]
        self._size = first.summed.tape.size
        self.may_diverge = self._size > 0
        self.usual_tune = 100 if self._size <= _FEW else 200
        if self._size > proposals.MOST_ENTRIES or (self._size and not accelerate):
            self.usual_tune = 400  # As NUTS needs by itself.
        self._state = State({name: first.point[name] for name in (*self.reads, *self.writes)})
        self._chain: Chain | None = None
        self._draws = 0

    @cached_property
    def block(self) -> SummedBlock | DrawnBlock:  # type: ignore[override]
        return self.block_for(self._state, is_first_thread=True, is_dependent=False)

    def block_for(
        self, state: State, is_first_thread: bool, is_dependent: bool
    ) -> SummedBlock | DrawnBlock:
        parts = [(each.summed, partial(self._wire, each, state)) for each in self.readings]
        if not self._size:
            return DrawnBlock(parts, self.reads, self.writes)
        [(summed, wire)] = parts
        return SummedBlock(summed, self.reads, self.writes, wire, self._options)

    def _wire(
        self, reading: Reading, state: State, summation: Summation, controls: Controls
    ) -> Wiring:
        computing, parts = reading.program.bind(state)
        *contexts, rest = np.split(
            summation.context, np.cumsum([part.size for part in parts], dtype=int)
        )
        publishing: list[Call] = []
        for name, part in self._split(summation.point.position, self._moved).items():
            publishing.append(copying(part, state[name]))
        values = summation.hidden.buffers.values
        for name, entries in zip(self._drawn, reading.hidden.values(), strict=True):
            part, values = values[: entries.size], values[entries.size :]
            if entries.size:
                publishing.append(copying(part, state[name][entries[0] : entries[-1] + 1]))
        windows = None
        if reading.windowed.size:
            assert isinstance(summation.hidden, Labels)
            windows = Windows(summation.hidden, reading.windowed, rest, controls.tuning)
        return Wiring([*computing, *map(copying, parts, contexts)], publishing, windows)

    def _split(self, numbers: Array, names: Sequence[str]) -> dict[str, Array]:
        """Cut the last axis into some variables' entries."""
        ends = np.cumsum([self._likes[name].size for name in names], dtype=int)
        return dict(zip(names, np.split(numbers, ends, axis=-1), strict=False))

    def by_variable(self, numbers: Array, are_hidden: bool, copies: bool = True) -> Point:
        """Return the parameters' or the hidden variables' values, from a last axis of entries."""
        found = {}
        for name, part in self._split(numbers, self._drawn if are_hidden else self._moved).items():
            like = self._likes[name]
            found[name] = part.reshape(part.shape[:-1] + like.shape).astype(like.dtype, copy=copies)
        return found

    def joined(self, point: Point, are_hidden: bool) -> Array:
        """Undo `by_variable` for one point."""
        names = self._drawn if are_hidden else self._moved
        return np.concatenate([np.empty(0), *(np.ravel(point[name]) for name in names)])

    @property
    def _hidden(self) -> Hidden:
        assert isinstance(self.block, SummedBlock)
        return self.block.summation.hidden

    def roles(self) -> dict[Variable, str]:
        if not self._size:
            return dict.fromkeys(self.variables, "drawn from its conditional")
        if not self.hidden:
            return dict.fromkeys(self.parameters, "moved by fitted proposals and NUTS")
        if self._hidden.is_held:
            found = dict.fromkeys(self.hidden, "latents, updated a row or a group at a time")
            return found | dict.fromkeys(self.parameters, "moved together with the latents")
        found = dict.fromkeys(self.hidden, "summed out, and then drawn")
        return found | dict.fromkeys(self.parameters, "moved with those summed out")

    def moves(self) -> dict[Variable, Moves]:
        names = ["SummedNoUTurn"]
        if self._accelerate:
            names += [SummedProposals.__name__] * (self._size <= proposals.MOST_ENTRIES)
            if self._size and paths.SummedPaths.applies(self._size, self._hidden):
                names.append(paths.SummedPaths.__name__)
            has_labels = bool(self.readings[0].groups)
            names += [f"{kind.__name__}?" for kind in (PlaceProposals, SwapMove) if has_labels]
        own = "Redraw"
        if self._size and self._hidden.is_held:
            own = GroupProposals.__name__ if isinstance(self._hidden, NearlyNormal) else "Sweep"
        found = dict.fromkeys(self.hidden, Moves("hidden", [own]))
        return found | dict.fromkeys(self.parameters, Moves("parameter", names))

    # The block that pm.sample runs also serves for starts and for checks.

    def load(self, point: Point) -> float:
        """Go to a point, mend and redraw the hidden values, and return the summed log density.

        That is minus infinity unless its gradient is finite too.
        """
        block = self.block
        self._put(point)
        block.controls.stream[0] = 0
        if isinstance(block, DrawnBlock):
            entering, summation = block.moves[0].bind(), block.summations[-1]
        else:
            entering, summation = [*block.refreshing(), *block.summation.drawing], block.summation
        for _ in range(_MOST_MENDINGS if block.windows or len(self.readings) > 1 else 1):
            run(entering)
            if np.isfinite(summation.point.log_density[0]):
                break
        is_smooth = np.isfinite(summation.point.gradient).all()
        return float(summation.point.log_density[0]) if is_smooth else -np.inf

    def _put(self, point: Point) -> None:
        self._state.load({name: point[name] for name in (*self.reads, *self.writes)})
        self.block.values[:] = self.joined(point, are_hidden=True)
        if self._size:
            self.block.position[:] = self.joined(point, are_hidden=False)

    def loaded(self, point: Point) -> Point:
        """Return a point with the hidden values that `load` drew."""
        return point | self.by_variable(self.block.values, are_hidden=True)

    def _nearby(self, point: Point, reach: float) -> Point:
        rng = np.random.default_rng(0)
        return scattered(
            point, {n: rng.random(self._likes[n].shape) for n in self._moved}, reach, ()
        )

    def fit(self, source: Source, point: Point) -> Learnt:
        points = [self._nearby(point, reach) for reach in REACHES[::2]]
        for each in points:
            checks.check_reading(self, each)
        block, uneven = self.block, self.swaps[1]
        fair = next((each for each in points[::-1] if np.isfinite(self.load(each))), None)
        if isinstance(block, SummedBlock):
            others = self._other_moves(block, fair is not None, uneven) if self._accelerate else []
            if isinstance(hidden := block.summation.hidden, NearlyNormal):
                others.append((GroupProposals, Quadratic(np.zeros(hidden.quadratic.shape))))
            block.equip(others)
        fresh = copy.deepcopy(self.tuned)
        for move in block.moves:
            if isinstance(move.learnt, proposals.Proposal):
                move.learnt.is_on[0] = 1.0
        self.load(fair or point)
        Chain([block]).rehearse()
        self.restore(fresh)
        return fresh

    def _other_moves(
        self, block: SummedBlock, has_density: bool, uneven: list[sparse.csr_array]
    ) -> list[tuple[type[SummedMove], Learnt]]:
        found: list[tuple[type[SummedMove], Learnt]] = []
        if self._size <= proposals.MOST_ENTRIES:
            found.append((SummedProposals, proposal := SummedProposals.blank(self._size, uneven)))
            if paths.SummedPaths.applies(self._size, self._hidden):
                found.append((paths.SummedPaths, paths.Path(proposal)))
        if has_density:
            block.summation.at(block.position[None].copy())  # Compiles what the fits need.
            if self._jumps is not None:
                found.append((PlaceProposals, proposals.Proposal(self._jumps, is_on=cell(1))))
            elif (places := PlaceProposals.fitted(block.shop)) is not None:
                found.append((PlaceProposals, places))
        if uneven:
            found.append((SwapMove, Swaps.of(uneven)))
        return found

    @cached_property
    def swaps(self) -> tuple[list[sparse.csr_array], list[sparse.csr_array]]:
        """The swaps of two components that leave the density as it is, and the others."""
        reading, block = self.readings[0], self.block
        points = (self._nearby(reading.point, reach) for reach in REACHES[:-1])
        if not (reading.groups and isinstance(block, SummedBlock)):
            return [], []
        if not any(np.isfinite(self.load(point)) for point in points):
            return [], []
        return sorted_swaps(reading, block.summation)

    @property
    def tuned(self) -> Tuned:
        return self.block.tuned

    def restore(self, tuned: Tuned) -> None:
        self.block.restore(tuned)
        self._chain = None

    def _bad_start(self, point: Point) -> StartError:
        owners, point = self.readings[0].owners, self.loaded(point)
        terms = zip(owners, self.graph.log_densities(point, owners), strict=True)
        impossible = [owner for owner, term in terms if not np.isfinite(term).all()]
        cause = f"the log density of {quoted(impossible)}" if impossible else "the gradient"
        whatever = f", whatever values {quoted(self.hidden)} may have" if self.hidden else ""
        return StartError(
            f"Cannot sample {quoted(self.variables)}: {cause} is not finite at the starting "
            f"point{whatever}. Check the data for NaN and for impossible outcomes, or set an "
            "initval where it is finite."
        )

    def values(self, draws: Draws, seeds: Array, point: Point) -> Point:
        if not self._size:
            return self.by_variable(draws.positions, are_hidden=True, copies=False)
        hidden = self.by_variable(
            draws.derived[:, nuts.REPORT_SIZE :], are_hidden=True, copies=False
        )
        return hidden | self.by_variable(draws.positions, are_hidden=False)

    def draw(self, start: Point, seeds: Array, tuning: bool, started: bool) -> tuple[Point, Draws]:
        self._draws, block = self._draws + 1 if started else 0, self.block
        if not started:
            with serial_blas():
                start = self._first_point(start, np.random.default_rng(seeds[0]), tuning)
        elif self._draws in _CHECKED_DRAWS:
            self.check_endings([self.ending(block, start)])
        self._put(start)
        if isinstance(block, SummedBlock) and not block.follows_others:
            run(block.summation.valuing)
        self._chain = self._chain or Chain([block])
        [draws] = self._chain.draw(seeds[:, None], tuning)
        return self.values(draws, seeds, start), draws

    def _first_point(self, point: Point, rng: np.random.Generator, tuning: bool) -> Point:
        """Start a chain of ``pm.sample``, which gives all of them the same point by default."""
        usual, given = self.readings[0].point, set(self.graph.names(self.graph.given_start))
        free = [n for n in self._moved if n not in given and np.array_equal(point[n], usual[n])]
        uniforms = {name: rng.random(self._likes[name].shape) for name in free if tuning}
        return point | self.first_position(Start(point, given, uniforms))[1]

    def first_position(self, start: Start) -> tuple[Array, Point]:
        uniforms = {name: start.uniforms[name] for name in self._moved if name in start.uniforms}
        point = apart(start.centre, uniforms, self.load, self._size)
        if not np.isfinite(self.load(point)) and (self._size or not self.reads):
            raise self._bad_start(point)
        if not np.isfinite(checks.models_own(self, point)):  # The hidden values need mending.
            point = self.loaded(point)
        numbers = np.r_[self.joined(point, are_hidden=False), self.joined(point, are_hidden=True)]
        return numbers, {name: point[name] for name in self.writes}

    def begin_chain(
        self, block: SummedBlock | DrawnBlock, position: Array, fitted: Tuned, beginning: Beginning
    ) -> None:
        block.restore(fitted)
        block.values[:] = position[self._size :]
        if isinstance(block, SummedBlock):
            block.position[:] = position[: self._size]
            run(block.refreshing())

    def log_density(self, point: Point) -> Callable[[Draws, Point], Array]:
        return lambda draws, values: draws.log_densities

    def ending(self, block: SummedBlock | DrawnBlock, point: Point) -> Ending:
        rejected = block.rejected.take() if isinstance(block, SummedBlock) else []
        return Ending(point, block.position.copy(), rejected)

    def check_endings(self, endings: list[Ending]) -> None:
        with serial_blas():
            for ending in endings:
                checks.check_scales(self, ending.point)
                checks.check_reading(self, ending.point)
                checks.check_rejected(self, ending.point, ending.rejected)
