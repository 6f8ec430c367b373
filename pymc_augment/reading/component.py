"""Read a connected part of a model into a `Description`."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise

from pymc_augment.blocks.regression.posterior.description import (
    Description,
    Follows,
    Inner,
    Outcome,
)
from pymc_augment.compiling import Array
from pymc_augment.errors import UnsupportedModelError
from pymc_augment.families.base import Joint
from pymc_augment.gaussian.loadings import CONSTANT
from pymc_augment.reading.affine import rules
from pymc_augment.reading.affine.assembly import Wanted, assemble
from pymc_augment.reading.affine.flatten import TooDense
from pymc_augment.reading.affine.interpreter import Interpreter
from pymc_augment.reading.affine.recorder import Recorder, TooLong
from pymc_augment.reading.affine.tensor import Affine
from pymc_augment.reading.centring import centre_cutpoints
from pymc_augment.reading.coordinates import Coordinates
from pymc_augment.reading.formula import Formula
from pymc_augment.reading.graph import ModelGraph, Point, Unreadable, Values, quoted
from pymc_augment.reading.hypers import Hypers
from pymc_augment.reading.inner import Uses, batched
from pymc_augment.reading.layout.predictors import build_predictors
from pymc_augment.reading.layout.sharing import check_coordinates
from pymc_augment.reading.layout.shrinkage import shrink
from pymc_augment.reading.layout.terms import Layout
from pymc_augment.reading.limits import ROW_BY_ROW, check_dense
from pymc_augment.reading.outcomes import CUTPOINTS, FamilyTable, Likelihood, Observations
from pymc_augment.reading.predictive import Predictive, validity
from pymc_augment.reading.priors.coefficient import Coefficient, Sums, joint_prior
from pymc_augment.reading.priors.distributions import (
    dirichlet_terms,
    distribution,
    read_prior,
    student_constant,
)
from pymc_augment.reading.priors.zero_sum import OtherSums, check_mean_unseen
from pymc_augment.tape.tape import ZERO, Tape


@dataclass(frozen=True)
class Part:
    """Variables that must be sampled together, and every term of the log density they touch.

    ``taped`` are the terms, other than the likelihoods and the Gaussian priors, that hold a
    hyperparameter. ``sums`` says how to write each Gaussian, should it be a zero-sum variable.
    ``predicted`` are missing outcomes, whose terms are left out. ``shares`` are the Dirichlet
    variables that are tried as local scales.
    ``constants`` keeps what a design that moves would otherwise compute again at every draw.
    """

    gaussians: tuple[Variable, ...]
    hypers: tuple[Variable, ...]
    likelihoods: tuple[Likelihood, ...]
    taped: tuple[Variable, ...]
    sums: tuple[Sums, ...]
    predicted: tuple[Likelihood, ...] = ()
    shares: tuple[Variable, ...] = ()
    constants: dict[Variable, Any] = field(default_factory=dict, compare=False)

    @property
    def variables(self) -> tuple[Variable, ...]:
        """All that the step samples."""
        return *self.gaussians, *self.hypers, *(found.rv for found in self.predicted)


class Component:
    """A `Part`, read at one point.

    Attributes
    ----------
    feeds : Formula
        The graphs of other steps' variables that `feed` writes to the tape.
    design_names : list of str
        The point's entries that went into a design. If one changes, read the part again.
    """

    def __init__(
        self,
        graph: ModelGraph,
        part: Part,
        table: FamilyTable,
        point: Point,
        accelerate: bool,
        first: bool = False,
    ) -> None:
        self.graph, self.part, self._first = graph, part, first
        self._hypers = Hypers(graph, part.hypers, part.shares, point)
        recorder = Recorder(self._hypers.start)
        values = Values(graph, point, part.constants)
        reader = Interpreter(graph, values, recorder, part.gaussians, part.hypers, rules.apply)
        for rv in part.hypers:
            registers = np.asarray(recorder.hypers[self._hypers.numbered(rv)])
            if rv in part.shares:
                reader.known[rv] = Affine.of_registers(recorder.apply("exp", registers))
            else:
                reader.known[graph.values[rv]] = Affine.of_registers(registers)
        self.coefficients: list[Coefficient] = []
        try:
            self._read(reader, table, point, accelerate)
        except TooLong as error:
            culprits = self._hypers.owners(error.hypers) or part.hypers or part.gaussians
            raise Unreadable(culprits, ROW_BY_ROW) from None
        except TooDense as error:
            raise Unreadable(
                self.gaussian_variables(error.coordinates),
                "its design would fill a matrix of rows by levels; index it plainly, as u[group]",
            ) from None
        if first and self.design_names:
            part.constants.update(values.constants())

    def gaussian_variables(self, coordinates: Array) -> list[Variable]:
        """Return the variables that some coordinates belong to."""
        return [c.rv for c in self.coefficients if np.isin(c.coordinates, coordinates).any()]

    def _read(
        self, reader: Interpreter, table: FamilyTable, point: Point, accelerate: bool
    ) -> None:
        graph, part, recorder, size = self.graph, self.part, reader.recorder, 0
        for rv, sums in zip(part.gaussians, part.sums, strict=True):
            self.coefficients.append(read_prior(rv, size, reader, sums))
            size += self.coefficients[-1].coordinates.size
        every = [
            Observations(piece, table, reader, accelerate)
            for likelihood in part.likelihoods
            for piece in likelihood.pieces
        ]
        self.rows = [rows for rows in every if rows.predictors[0].size]
        if not self.rows:
            raise Unreadable([*part.gaussians, *part.hypers], "its likelihood has no rows")
        if len({(rows.likelihood.joint, len(rows.predictors)) for rows in every}) > 1:
            raise Unreadable(
                [*part.gaussians, *part.hypers],
                "it links a softmax, or another likelihood of several predictors, to a likelihood "
                "of another kind",
            )
        for coefficient in self.coefficients:
            if reader.baked and coefficient.is_an_index:
                raise OtherSums([coefficient.rv], "another index may leave it without rows")
        check_mean_unseen(self.coefficients, [rows.predictors for rows in self.rows], reader)
        indicators = frozenset().union(*map(self._hypers.positions, self._hypers.indicators))
        layouts = [
            Layout(parts, self.coefficients, reader, indicators)
            for parts in zip(*(rows.predictors for rows in self.rows), strict=True)
        ]
        check_coordinates(self.coefficients, layouts)
        terms = self._log_prior(reader)
        self._shrink(layouts, reader, terms)
        dense = np.concatenate([layout.columns.loadings.coordinate for layout in layouts])
        dense = np.flatnonzero(np.bincount(dense[dense != CONSTANT]))
        width = max(dense.size, *(layout.columns.count for layout in layouts))
        check_dense(quoted(self.gaussian_variables(dense)), width)
        self.coordinates = Coordinates(graph, self.coefficients, self._hypers, recorder)
        inner, kept = Inner(), self.coordinates.loadings.gain
        if part.hypers:
            inner = Uses(self.coefficients, self.rows, layouts, recorder, kept).inner(self._hypers)
        tape, number = self._assemble(layouts, reader, terms, size)
        tape = centre_cutpoints(tape, self.rows, reader, inner)
        self.feeds = Formula(graph, list(reader.feeds), reader.values)
        self.fed_registers = [number[registers.ravel()] for registers in reader.feeds.values()]
        self.predictive = Predictive(
            graph, [missing.rv for missing in part.predicted], reader.values
        )
        self.design_names = graph.names(reader.baked)
        self.outcome_names = sorted({name for rows in self.rows for name in rows.formula.names})
        lengths = [length for rows in self.rows for length in rows.lengths]
        predictors, size = build_predictors(
            layouts, lengths, tape, number, size, recorder.hypers.size
        )
        self.description = Description(
            tape,
            joint_prior(self.coefficients, size, number),
            recorder.hypers.size,
            predictors,
            *self.outcomes(point, tape),
            follows=self._follows(tape),
        )
        self._check_offsets()
        if part.hypers:
            inner = batched(self.description, inner, self._hypers, self.coefficients, self._first)
            self.description = replace(self.description, inner=inner)

    def _follows(self, tape: Tape) -> Follows:
        if self.design_names:
            return Follows.DESIGN
        if self.outcome_names:
            return Follows.OUTCOMES
        return Follows.NUMBERS if tape.moving.any() else Follows.NOTHING

    def _beside_predictors(self) -> list[Array]:
        """Return the registers that the families and the priors' degrees of freedom read."""
        found = [np.asarray(coefficient.nu) for coefficient in self.coefficients]
        for rows in self.rows:
            found += [rows.shape, rows.link, *([] if rows.cutpoints is None else [rows.cutpoints])]
        return found

    def _shrink(self, layouts: list[Layout], reader: Interpreter, terms: Array) -> None:
        if not reader.baked:
            shrink(
                layouts,
                self.coefficients,
                self._hypers,
                reader.recorder,
                terms,
                self._beside_predictors(),
            )
        elif self._hypers.indicators:
            raise Unreadable(self._hypers.indicators, "it is discrete")
        elif self._hypers.shares:
            raise OtherSums(self._hypers.shares, "another step moves an index in its predictor")

    def _assemble(
        self, layouts: list[Layout], reader: Interpreter, terms: Array, size: int
    ) -> tuple[Tape, Array]:
        core = [gains for layout in layouts for gains in layout.gains] + self._beside_predictors()
        by_row = [gains for layout in layouts for gains in layout.by_row]
        wanted = Wanted(terms, core, by_row, self.coordinates.loadings.gain)
        tape, number = assemble(reader.recorder, wanted, size)
        self.coordinates.renumber(number)
        for rows in self.rows:
            rows.renumber(number)
        return tape, number

    def hyper_variables(self, hypers: Iterable[int]) -> list[Variable]:
        """Return the variables that some hyperparameters belong to."""
        return self._hypers.owners(frozenset(hypers))

    def positions(self, rv: Variable) -> Array:
        """Return the hyperparameters of one variable."""
        return self._hypers.numbered(rv).ravel()

    @property
    def inner_variables(self) -> list[Variable]:
        """The variables that are neither Gaussian nor a plain scale, mean or shape."""
        return self._hypers.owners(self.description.inner.hypers)

    def behind_gaps(self) -> tuple[list[Variable], int] | None:
        """Return the step's variables behind a moving entry that is not finite, and its row."""
        tape = self.description.tape
        for moving in (each for p in self.description.predictors for each in p.moving):
            if (bad := ~np.isfinite(tape.memory[moving.gain])).any():
                hypers = tape.hypers_behind(moving.gain[bad][:1])
                return self._hypers.owners(hypers), int(moving.rows[bad][0])
        return None

    def _log_prior(self, reader: Interpreter) -> Array:
        """Return the registers that add up to the hyperparameters' log prior."""
        recorder, graph = reader.recorder, self.graph
        terms = [
            dirichlet_terms(owner, recorder.hypers[self._hypers.numbered(owner)], reader)
            if owner in self.part.shares
            else reader.registers(graph.terms[owner], "a prior")
            for owner in self.part.taped
        ]
        for coefficient in self.coefficients:
            scales = np.unique(coefficient.scales[recorder.is_owned(coefficient.scales)])
            positive = recorder.apply("lt", ZERO, scales)
            terms.append(recorder.apply("switch", positive, ZERO, recorder.constants(np.nan)))
            terms += student_constant(coefficient, recorder), np.asarray(coefficient.terms)
        terms += [check for found in self.part.predicted for check in validity(found, reader)]
        terms += [check for rows in self.rows for check in rows.checks_of_dropped_rows(reader)]
        # A link's own checks, such as sigma > 0, are not part of its standard form.
        for found in (*self.part.likelihoods, *self.part.predicted):
            roots = [] if found.is_read_whole else found.rv.owner.inputs
            for variable in ancestors(roots, blockers=graph.definitions):
                if variable.owner and isinstance(variable.owner.op, CheckAndRaise):
                    for holds in variable.owner.inputs[1:]:
                        if not reader.is_numeric(holds) and not reader.has_coordinates(holds):
                            terms.append(reader.requirement(holds, ZERO))
        return np.concatenate([np.empty(0, int), *map(np.ravel, terms)])

    def _check_offsets(self) -> None:
        """Refuse a fixed offset of NaN, and leave rows with an infinite one to other steps."""
        registers = self.description.tape.registers
        ends = np.cumsum([rows.predictors[0].size for rows in self.rows])
        for predictor in self.description.predictors:
            now = predictor.offset.copy()
            with np.errstate(invalid="ignore"):
                for span, gain, weight in predictor.moving_offset:
                    now[span] += weight * registers[gain]
            if not (bad := np.isnan(predictor.offset) | np.isinf(now)).any():
                continue
            number = int(np.searchsorted(ends, at := bad.argmax(), side="right"))
            rows, row = self.rows[number], at - (ends[number - 1] if number else 0)
            row = row if rows.origin is None else rows.origin[row]
            if np.isnan(now[at]):
                raise UnsupportedModelError(
                    f"Cannot augment '{rows.name}': the offset of its predictor holds NaN at "
                    f"row {row}. Drop or impute that value."
                )
            raise Unreadable(
                rows.owned,
                f"the predictor of '{rows.name}' is {now[at]} at row {row}, and the latents need "
                "a finite one",
            )

    def outcomes(self, point: Point, tape: Tape) -> tuple[list[Outcome], Joint | None]:
        """Return the likelihoods at a point."""
        outcomes, sections, joint = [], [], self.rows[0].likelihood.joint
        for rows in self.rows:
            found, of_rows = rows.observe(point, tape.registers)
            cutpoints = rows.likelihood.shapes.get(CUTPOINTS)
            behind = self.graph.depends(cutpoints) & set(self.part.hypers)
            flat = bool(behind) and all(distribution(rv) == "FlatRV" for rv in behind)
            outcomes += [replace(outcome, flat_cutpoints=flat) for outcome in found]
            sections += of_rows
        return outcomes, joint(sections) if joint else None

    def feed(self, point: Point) -> None:
        """Write what depends on other steps' variables to the tape."""
        tape, infinite = self.description.tape, False
        for where, values in zip(self.fed_registers, self.feeds(point), strict=True):
            tape.memory[where] = np.ravel(values)
            infinite = infinite or np.isinf(values).any()
        if infinite:
            tape.run_context()
            self._check_offsets()
