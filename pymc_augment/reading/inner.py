"""Find a regression's inner parameters, and the batches in which they can move.

An *inner* parameter is a hyperparameter that is more than one of a few plain scales, means and
shapes. This is all that reading decides. `Roles` takes it from there, without the graph.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_augment.blocks.regression.posterior.description import Description, Inner
from pymc_augment.blocks.regression.posterior.locality import find_batches
from pymc_augment.blocks.regression.posterior.roles import Role, Roles
from pymc_augment.compiling import Array
from pymc_augment.gaussian.loadings import CONSTANT
from pymc_augment.gaussian.scan import SCALE
from pymc_augment.reading.affine.recorder import Recorder
from pymc_augment.reading.graph import Unreadable
from pymc_augment.reading.hypers import Hypers
from pymc_augment.reading.layout.terms import Layout
from pymc_augment.reading.limits import MOST_INNER, MOST_SCALES, SMALL
from pymc_augment.reading.outcomes import Observations
from pymc_augment.reading.priors.coefficient import Coefficient

_BESIDE_STRUCTURE = (
    "it is neither a Gaussian coefficient nor a plain scale, and another step moves an index or a "
    "length in its predictor"
)
_TOO_MANY = (
    f"with it, more than {MOST_INNER} parameters that are not Gaussian coefficients would share "
    "the same rows, and NUTS moves that many better"
)
_FEW = 4


class Uses:
    """What the hyperparameters act on, as recorded from the graph. One may act in several ways.

    ``kept`` are the registers that turn a state into the variables' values.
    """

    def __init__(
        self,
        coefficients: list[Coefficient],
        observations: list[Observations],
        layouts: list[Layout],
        recorder: Recorder,
        kept: Array,
    ) -> None:
        self._recorder, self._layouts = recorder, layouts
        coordinates, gains = np.hstack([layout.entries() for layout in layouts])
        is_sampled = recorder.is_owned(gains)
        self._coordinates, self._gains = coordinates[is_sampled], gains[is_sampled]
        ordered = [rows for rows in observations if rows.cutpoints is not None]
        unordered = [rows for rows in observations if rows.cutpoints is None]
        self._has_split_cutpoints = any(rows.counts for rows in ordered)

        behind = self._behind
        self._cutpoints = behind([rows.cutpoints for rows in ordered])
        self._dispersions = behind([rows.shape for rows in unordered])
        self._scales = behind([self._gains[self._coordinates != CONSTANT]])
        self._scales |= behind([coefficient.scales for coefficient in coefficients])
        self._fields = behind([c.links.registers for c in coefficients if c.links is not None])
        terms = [term for rows in observations for p in rows.unanchored for term in p.terms]
        self._predictors = behind([term.gain for term in terms])
        self._design = behind([gains for layout in layouts for gains in layout.by_row])
        self._design |= behind([*recorder.matrices, kept[recorder.table["factored"][kept]]])
        self._freedoms = behind([rows.link for rows in observations])
        self._freedoms |= behind([np.asarray(coefficient.nu) for coefficient in coefficients])

    def _behind(self, registers: Sequence[Array | None]) -> frozenset[int]:
        found = (self._recorder.hypers_behind(each) for each in registers if each is not None)
        return frozenset().union(*found)

    def inner(self, hypers: Hypers) -> Inner:
        """Return the inner parameters, as yet in no batch. A variable is inner as a whole."""
        shapes = self._cutpoints | self._dispersions
        # Integrating a term out needs a fixed design, a fixed link and a Gaussian prior.
        uncollapsible = self._design | self._freedoms
        # It would also miss what a parameter does to an outcome's shape.
        uncollapsible |= shapes & (self._scales | self._predictors | self._fields)
        uncollapsible |= self._cutpoints & self._dispersions
        inner: set[int] = set()
        for variable in map(hypers.positions, hypers.variables):
            if variable & (uncollapsible | self._fields) or not self._is_plain(variable):
                inner |= variable
        return Inner(frozenset(inner), uncollapsible | (shapes & inner))

    def _is_plain(self, variable: frozenset[int]) -> bool:
        """Say whether a variable is a few shapes, or a few scales or means of many coordinates.

        An outcome's sd and the sd of group effects are plain. A scale for each coefficient is not,
        nor is a rate of decay: each plain one costs a slice of its own in every sweep.
        """
        if variable & self._dispersions:
            return len(variable) <= SMALL
        if variable & self._cutpoints:
            return len(variable) <= SMALL or not self._has_split_cutpoints
        if len(variable) > MOST_SCALES:
            return False
        reached = self._recorder.ancestry.reached(variable)[self._gains]
        scaled = np.unique(self._coordinates[reached & (self._coordinates != CONSTANT)]).size
        if scaled:  # A scale of under two coordinates is local, and those move better together.
            return 2 * len(variable) <= scaled
        has_groups = any(layout.groups for layout in self._layouts)
        # It only adds to the predictor. In a fixed regression, whole proposals serve that best.
        if not (has_groups or self._scales or self._cutpoints):
            return False
        is_a_mean = 0 < np.unique(self._gains[reached]).size <= len(variable)
        return is_a_mean and not self._enters_several_predictors(variable)

    def _enters_several_predictors(self, variable: frozenset[int]) -> bool:
        found = [self._behind([layout.entries()[1]]) & variable for layout in self._layouts]
        return sum(map(len, found)) > len(frozenset().union(*found))


def batched(
    description: Description,
    inner: Inner,
    hypers: Hypers,
    coefficients: Sequence[Coefficient],
    first: bool,
) -> Inner:
    """Complete the result of `Uses.inner`. ``first`` is false for a later reading of the model."""
    if description.is_read_anew:
        # What a move has learnt must outlast a new reading, so roles are settled by the first.
        if culprits := hypers.owners(inner.hypers if first else inner.uncollapsible):
            raise Unreadable(culprits, _BESIDE_STRUCTURE)
        return Inner()
    roles = Roles(replace(description, inner=inner))
    with_moves_of_their_own = roles.having(Role.LOCAL_SCALE, Role.GLOBAL_SCALE, Role.FIELD)
    inner_hypers = inner.hypers.difference(with_moves_of_their_own)
    shared_scales = frozenset(roles.having(Role.SHARED_SCALE))
    candidates = _worth_batching(description, hypers, inner_hypers, shared_scales)
    variables, batches = find_batches(description, candidates)
    in_batches = frozenset(hyper for variable in variables for hyper in variable.tolist())
    if len(inner_hypers - in_batches) > MOST_INNER:
        together = hypers.owners(inner_hypers - in_batches)
        raise Unreadable([max(together, key=lambda rv: hypers.numbered(rv).size)], _TOO_MANY)

    by_column: list[Array] = []
    for rv in hypers.owners(in_batches):
        columns = _columns(hypers.numbered(rv))
        by_column += columns if columns[0].size > 1 else [np.concatenate(columns)]
    entries = [c.coordinates for c in coefficients if c.sums is None]
    for rv in hypers.variables:
        if hypers.kind(rv) == SCALE:
            entries.append(description.prior.kind.size + hypers.numbered(rv))
    return Inner(
        hypers=inner_hypers | in_batches,
        uncollapsible=inner.uncollapsible | in_batches,
        batched=by_column,
        batches=batches,
        whole_variables=[column for variable in entries for column in _columns(variable)],
    )


def _worth_batching(
    description: Description, hypers: Hypers, inner: frozenset[int], shared_scales: frozenset[int]
) -> list[Array]:
    """Return the hyperparameters of each variable that would move best in batches."""
    tape, prior = description.tape, description.prior
    everywhere = tape.hypers_behind(prior.nu) | description.link_hypers
    if prior.residuals is not None:
        everywhere |= tape.hypers_behind(prior.residuals.gain)
    variables = [hypers.numbered(rv).ravel() for rv in hypers.variables]
    # Without a moving design or a larger batch, a few do better in proposals of the whole state.
    needs_passes = any(predictor.moving for predictor in description.predictors) or any(
        variable.size > SMALL and inner.issuperset(variable) for variable in variables
    )
    worthwhile = []
    for variable in variables:
        if variable.size < _FEW or not everywhere.isdisjoint(variable):
            continue
        # Scales that several terms share, such as a few discriminations, have no other good move.
        if shared_scales.issuperset(variable) or (needs_passes and inner.issuperset(variable)):
            worthwhile.append(variable)
    return worthwhile


def _columns(entries: Array) -> list[Array]:
    """Split a variable along a short axis, whose entries may each have a role or a transform."""
    entries = np.atleast_1d(np.squeeze(entries))
    axis = int(np.argmin(entries.shape))
    if entries.shape[axis] > _FEW:
        return [entries.ravel()]
    return [np.ravel(column) for column in np.moveaxis(entries, axis, 0)]
