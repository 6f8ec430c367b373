"""Read a connected set of variables, with its groups of normal ones integrated out or held."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np
from pytensor.graph.basic import Variable

from pymc_augment import probits
from pymc_augment.blocks.summed.summation import Summed
from pymc_augment.blocks.vectors.groups import Groups, Layout, Quantiles, Sizes, UnderProbits
from pymc_augment.compiling import Array
from pymc_augment.reading.evaluate import kind
from pymc_augment.reading.graph import ModelGraph, Point
from pymc_augment.reading.reverse import matrices, rules
from pymc_augment.reading.reverse.walk import Walk
from pymc_augment.reading.summing import Inputs, Reading, owners_of
from pymc_augment.reading.vectors.bounds import fixed_bounds
from pymc_augment.reading.vectors.normals import fewer_groups, shortened
from pymc_augment.tape.reverse import linear, quadratic
from pymc_augment.tape.reverse.layout import lay_out
from pymc_augment.tape.reverse.ledger import CannotRecord, Ledger
from pymc_augment.tape.reverse.linear import Terms
from pymc_augment.tape.reverse.operations import LE, LOG, LT
from pymc_augment.tape.reverse.quadratic import NONE, NOT_NORMAL, Squares
from pymc_augment.tape.tape import ZERO

MOST_EFFECTS = 12
"""Of one group, which are integrated out together."""


class Recorder:
    """One attempt to read some variables. Its public methods may raise `CannotRecord`."""

    def __init__(
        self,
        graph: ModelGraph,
        variables: Sequence[Variable],
        point: Point,
        also: Sequence[Variable] = (),
    ) -> None:
        """``also`` are graphs beside the terms that will be recorded."""
        self._graph, self._variables, self._point = graph, variables, point
        self._owners = owners_of(graph, variables)
        terms = [graph.terms[owner] for owner in self._owners]
        # What those graphs read of other variables must be in the context too.
        self._inputs = inputs = Inputs(graph, [*terms, *also], variables, (), point)
        self._ledger = inputs.ledger
        self._ledger.largest_matrix = probits.MOST_OUTCOMES
        self._walk = Walk(inputs.ledger, inputs.known, rules.apply, graph.stable)

    def _registers(self, graph: Variable) -> Array:
        return self._walk.registers(self._walk[graph])

    def _of(self, variables: Sequence[Variable]) -> Array:
        every = (self._registers(self._graph.values[rv]).ravel() for rv in variables)
        return np.concatenate([np.empty(0, int), *every])

    def _terms(self, without: Sequence[Variable] = (), may_shorten: bool = False) -> Array:
        found = [np.atleast_1d(ZERO)]
        for owner in (owner for owner in self._owners if owner not in without):
            few = shortened(self._graph, self._walk, owner) if may_shorten else None
            found.append(self._registers(self._graph.terms[owner]).ravel() if few is None else few)
        return np.concatenate(found)

    def _expanded(self, registers: Array) -> tuple[Terms, Array]:
        """Return a sum in terms of what is not linear, and the conditions that it requires."""
        conditions = [np.empty(0, int)]
        with np.errstate(all="ignore"):
            every = Terms(np.zeros(registers.size, int), registers, np.ones(registers.size))
            terms = linear.expanded(self._ledger, every, conditions)
        return terms, linear.separated(self._ledger, np.concatenate(conditions))

    def _reading(
        self,
        hidden: Sequence[Variable],
        holder: type[Groups],
        layout: Layout,
        tables: Sequence[Array],
        own_context: Sequence[Array] = (),
    ) -> Reading:
        parameters = [rv for rv in self._variables if rv not in hidden]
        outputs = np.concatenate([np.ravel(each) for each in tables])
        context = np.concatenate([self._inputs.context, *map(np.ravel, own_context)])
        laid_out = partial(lay_out, self._ledger, self._of(parameters), context, in_a_run=True)
        tape, tape_of_tables = laid_out(outputs), None
        if hidden and holder is Groups and not layout.bounded:  # The first output is the density.
            tape, tape_of_tables = laid_out(outputs[:1]), tape
        make_hidden = partial(holder, layout)
        return Reading(
            graph=self._graph,
            point=self._point,
            summed=Summed(tape, context.size, self._of(hidden).size, make_hidden, tape_of_tables),
            parameters=parameters,
            hidden={rv: np.arange(self._of([rv]).size) for rv in hidden},
            owners=self._owners,
            given=list(self._inputs.given),
        )

    def plain(self) -> Reading:
        """Hide nothing."""
        total = linear.log_density(self._ledger, self._terms(may_shorten=True))
        return self._reading([], Groups, Layout(np.empty((0, 0), int)), [np.array(total)])

    def with_effects(self, candidates: Sequence[Variable], least_groups: int) -> Reading:
        """Integrate out, in this order, such variables as fall into enough small groups."""
        terms, conditions = self._expanded(self._terms())
        hidden, found = list[Variable](), None
        for rv in candidates:
            with suppress(CannotRecord):
                unknowns = self._of([*hidden, rv])
                squares = quadratic.squares_in(self._ledger, terms, unknowns, MOST_EFFECTS)
                is_free = (quadratic.behind(self._ledger, unknowns)[conditions] == NONE).all()
                if is_free and squares.entries.shape[1] >= least_groups:
                    hidden, found = [*hidden, rv], squares
        if found is None:
            raise CannotRecord(NOT_NORMAL)
        total, means, root, _ = self._integrated(found, self._of(hidden), conditions)
        return self._reading(hidden, Groups, Layout(found.entries), [total, means, root])

    def with_bounded(self, rv: Variable) -> Reading:
        """Hold a variable that is normal but for being positive, or for a Potential's bounds."""
        ledger, unknowns = self._ledger, self._of([rv])
        is_positive = self._graph.transforms[rv] is not None
        terms, conditions = self._expanded(self._terms())
        tested = ledger.operands[terms.register, 0]
        is_log = (ledger.operation[terms.register] == LOG) & (terms.weight > 0)
        is_test = is_log & np.isin(ledger.operation[tested], (LT, LE))  # As in pt.log(z > 0).
        terms, conditions = terms.take(~is_test), np.r_[conditions, tested[is_test]]
        if is_positive:  # The unknowns are the sizes, whose logs may enter only by the Jacobian.
            logs, value = unknowns, self._registers(self._graph.values[rv])
            unknowns = ledger.apply("exp", value).ravel()
            is_jacobian = np.isin(terms.register, logs)
            if is_jacobian.sum() < logs.size or (terms.weight[is_jacobian] != 1).any():
                raise CannotRecord(NOT_NORMAL)
            terms = terms.take(~is_jacobian)
        held = quadratic.behind(ledger, unknowns)
        is_bound = held[conditions] != NONE
        bounds = fixed_bounds(ledger, conditions[is_bound], unknowns, held)
        if is_positive:
            bounds[0] = np.maximum(bounds[0], 0)
        squares = quadratic.squares_in(ledger, terms, unknowns, probits.MOST_OUTCOMES)
        if np.isinf(bounds).all() or (squares.entries == NONE).any():
            raise CannotRecord(NOT_NORMAL)
        total, means, root, _ = self._integrated(squares, unknowns, conditions[~is_bound])
        if (quadratic.behind(ledger, self._of([rv]))[np.r_[total, means.ravel()]] != NONE).any():
            raise CannotRecord(NOT_NORMAL)
        apart = ledger.apply("sub", ledger.constants(bounds[:, squares.entries]), means)
        layout = Layout(squares.entries, len(means), bool(np.isfinite(bounds).all(axis=0).any()))
        return self._reading(
            [rv], Sizes if is_positive else Groups, layout, [total, means, root, apart]
        )

    def under_probits(
        self, rv: Variable, owner: Variable, predictor: Variable, y: Array
    ) -> Reading:
        """Hold the latents of a probit, and integrate out an effect for each of its outcomes."""
        ledger, latents = self._ledger, self._ledger.finite_inputs(y.size)
        errors = ledger.apply(
            "sub", latents, np.broadcast_to(self._registers(predictor), y.shape).ravel()
        )
        halves = ledger.apply("mul", ledger.constants(-0.5), ledger.apply("mul", errors, errors))
        constant = ledger.constants(-0.5 * np.log(2 * np.pi) * y.size)
        terms, conditions = self._expanded(np.r_[self._terms(without=[owner]), halves, constant])
        unknowns = np.r_[latents, self._of([rv])]
        squares = quadratic.squares_in(ledger, terms, unknowns, 2 * MOST_EFFECTS)
        entries, bounded = squares.entries, len(squares.entries) // 2
        is_regular = (entries != NONE).all() and (entries[:bounded] < y.size).all()
        is_free = (quadratic.behind(ledger, unknowns)[conditions] == NONE).all()
        if not (is_regular and is_free and bounded > 1 and (entries[bounded:] >= y.size).all()):
            raise CannotRecord(NOT_NORMAL)
        total, means, root, precision = self._integrated(squares, unknowns, conditions)
        is_one = y.ravel()[entries[:bounded]] > 0
        bounds = np.array([np.where(is_one, 0, -np.inf), np.where(is_one, np.inf, 0)])
        apart = ledger.apply("sub", ledger.constants(bounds), means[:bounded])
        slopes = ledger.apply("sub", ZERO, precision[:, :bounded, bounded:].transpose(1, 2, 0))
        layout = Layout(np.maximum(entries - y.size, NONE), bounded)
        return self._reading([rv], UnderProbits, layout, [total, means, root, apart, slopes])

    def with_quantiles(self, rv: Variable, owner: Variable, box: Sequence[Variable]) -> Reading:
        """Hold the quantiles of one of the package's own probits."""
        total = linear.log_density(self._ledger, self._terms(without=[owner, rv]))
        lower, upper, root = map(self._registers, box)
        (count, size), known = lower.shape, self._ledger.known_values
        rows = np.broadcast_to(root, (count, size, size))[:, *np.tril_indices(size)]
        has_two_sides = not (np.isinf(known(lower)) | np.isinf(known(upper))).all()
        layout = Layout(np.arange(lower.size).reshape(count, size).T, size, has_two_sides)
        tables = [np.array(total), np.full(lower.size, ZERO), rows.T, lower.T, upper.T]
        return self._reading([rv], Quantiles, layout, tables)

    def _integrated(
        self, squares: Squares, unknowns: Array, conditions: Array
    ) -> tuple[Array, ...]:
        """Return the log of the integral, the means, the covariances' roots and the precisions."""
        ledger, slots = self._ledger, len(squares.entries)
        table = quadratic.slopes(ledger, unknowns, squares.entries, squares.residuals)
        precision, pulls = quadratic.normal_equations(ledger, squares, table)
        means, root = moments(ledger, precision, pulls)
        log_sds = ledger.apply("log", np.diagonal(root, axis1=1, axis2=2)).T
        if (few := fewer_groups(ledger, squares, table)) is None:
            least = quadratic.least_squares(ledger, squares, table, means)
        else:
            own_means, _ = moments(ledger, *quadratic.normal_equations(ledger, *few))
            least = quadratic.least_squares(ledger, *few, own_means)
        total = quadratic.integral(ledger, squares, least, log_sds)
        holds = ledger.folded("mul", conditions)
        checked = ledger.apply("switch", holds, total, ledger.constants(-np.inf))
        return np.ravel(checked), means, root[:, *np.tril_indices(slots)].T, precision


def moments(ledger: Ledger, precision: Array, pulls: Array) -> tuple[Array, Array]:
    """Record slots x groups of means, and each group's lower root of its covariance."""
    # The precision's factor in the reverse order is the inverse of the covariance's.
    factor = matrices.cholesky(ledger, precision[:, ::-1, ::-1])[:, ::-1, ::-1].swapaxes(1, 2)
    halfway = matrices.solved(ledger, factor.swapaxes(1, 2), pulls[..., None], is_lower=False)
    means = matrices.solved(ledger, factor, halfway, is_lower=True)[..., 0].T
    identity = ledger.constants(np.eye(pulls.shape[1]))
    return means, np.broadcast_to(matrices.solved(ledger, factor, identity, True), factor.shape)


def box_of(graph: ModelGraph, owner: Variable) -> tuple[Variable, list[Variable]]:
    """Return the quantiles of one of the package's probits, and its box in the value variables."""
    *parameters, quantiles = owner.owner.op.dist_params(owner.owner)
    box = probits.BOXES[kind(owner.owner)](graph.definitions[owner], *parameters)
    return quantiles, [graph.of_values(each) for each in box]
