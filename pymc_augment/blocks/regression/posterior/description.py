"""A regression in plain arrays: all that a sampler knows of a model.

The *state* is one vector: the Gaussian coordinates, then the hyperparameters. Its log density is
the coordinates' `Prior`, plus the tape's log prior, plus the log likelihood of the predictors.
"""

from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from pymc_augment.compiling import Array
from pymc_augment.families.base import Family, Joint
from pymc_augment.gaussian.design import Design
from pymc_augment.gaussian.factor import Factor
from pymc_augment.gaussian.loadings import CONSTANT, Loadings
from pymc_augment.gaussian.moving import Moving
from pymc_augment.gaussian.prior import Prior
from pymc_augment.gaussian.scan import CENTRE, GAIN
from pymc_augment.gaussian.shrunk import ShrunkColumns
from pymc_augment.gaussian.sparse import SparseColumns
from pymc_augment.tape.tape import ZERO, Tape

Group: TypeAlias = Factor | SparseColumns | ShrunkColumns


def registers_of(block: Loadings | Group) -> Array:
    """Return all the registers that a term's conditional reads."""
    if isinstance(block, Factor) and block.links is not None:
        return np.r_[block.gain.ravel(), block.links.registers]
    return block.bank.table[[GAIN, CENTRE]] if isinstance(block, ShrunkColumns) else block.gain


@dataclass(frozen=True)
class Predictor:
    """``eta = offset + design @ loadings(state) + the groups' effects``.

    Each entry ``(rows, gain, weight)`` of ``moving_offset`` adds ``weight * registers[gain]`` to
    those rows of the offset. ``moving`` are the entries of the design, and the groups' weights,
    that follow the tape. No coordinate belongs to two of a model's designs and groups.
    """

    design: Design
    loadings: Loadings
    groups: list[Group]
    offset: Array
    moving_offset: list[tuple[slice, Array, Array]]
    moving: list[Moving] = field(default_factory=list)


@dataclass(frozen=True)
class Outcome:
    """The likelihood of a run of rows.

    Attributes
    ----------
    families : list of Family
        One for each predictor.
    shape : ndarray
        The registers that hold the family's ``shape``.
    cutpoints : ndarray or None
        The registers of the model's own cut-points. They differ from ``shape`` when the first has
        been moved into the predictor, where it is drawn jointly with the coefficients.
    flat_cutpoints : bool
        The cut-points have an improper prior.
    link : ndarray
        The register of the link's degrees of freedom, if a hyperparameter sets them.
    """

    families: list[Family]
    shape: Array
    cutpoints: Array | None = None
    flat_cutpoints: bool = False
    link: Array = field(default_factory=lambda: np.empty(0, int))


class Batch(NamedTuple):
    """Small sets of the state's entries that are independent of each other, given the rest.

    ``entries`` has a column for each set, filled up with `PADDING`. All that depends on set ``s``
    are ``rows[starts[s] : starts[s + 1]]``, and the log prior's ``terms`` whose ``term_set`` it is.
    """

    entries: Array
    starts: Array
    rows: Array
    terms: Array
    term_set: Array


@dataclass(frozen=True)
class Inner:
    """The ``hypers`` that are more than a few plain scales, means and shapes.

    Attributes
    ----------
    uncollapsible : frozenset
        Those that cannot be drawn with a term integrated out, whatever their gains suggest.
    batched : list of ndarray
        Those that the ``batches`` hold, by variable or by column of one.
    whole_variables : list of ndarray
        The state's entries for each variable or column, inner or not, that `SymmetryMove` may shift
        or stretch as a whole.
    """

    hypers: frozenset[int] = frozenset()
    uncollapsible: frozenset[int] = frozenset()
    batched: list[Array] = field(default_factory=list)
    batches: list[Batch] = field(default_factory=list)
    whole_variables: list[Array] = field(default_factory=list)


class Follows(IntEnum):
    """How deep into a regression the variables of other blocks reach."""

    NOTHING = 0
    NUMBERS = 1  # They feed the tape: a prior's scale, an offset, a column's entries.
    OUTCOMES = 2  # They also set outcomes or trials, so the families are made anew.
    DESIGN = 3  # They set an index or a length, so the whole regression is read anew.


@dataclass(frozen=True)
class Description:
    """A regression with one predictor, or with several and their ``joint`` likelihood.

    If its rows only summarise the model's, ``whole`` is the description that has those.
    """

    tape: Tape
    prior: Prior
    hypers: int
    predictors: list[Predictor]
    outcomes: list[Outcome]
    joint: Joint | None = None
    follows: Follows = Follows.NOTHING
    inner: Inner = field(default_factory=Inner)
    whole: "Description | None" = None

    @property
    def is_read_anew(self) -> bool:
        """Whether another description may take its place at the next draw."""
        return self.follows is Follows.DESIGN

    @property
    def is_gaussian(self) -> bool:
        """Whether every row's log likelihood is a quadratic in its predictor."""
        return all(outcome.families[0].is_gaussian for outcome in self.outcomes)

    @cached_property
    def has_one_scale(self) -> bool:
        """Whether the rows are Gaussian, and nothing in their sums moves but one common scale."""
        predictor, scales = self.predictors[0], [outcome.shape[1:] for outcome in self.outcomes]
        moves = predictor.moving or predictor.moving_offset or self.follows >= Follows.OUTCOMES
        return self.is_gaussian and not moves and np.unique(np.concatenate(scales)).size == 1

    @property
    def has_offset(self) -> bool:
        """Whether a predictor is ever other than zero where the coordinates are."""
        return any(
            p.moving_offset or p.offset.any() or (p.loadings.coordinate == CONSTANT).any()
            for p in self.predictors
        )

    @property
    def has_latents(self) -> bool:
        """Whether every family has an augmentation, so that the regression can be swept."""
        return all(f.has_augmentation for outcome in self.outcomes for f in outcome.families)

    @property
    def is_rough(self) -> bool:
        """Whether the correction of some approximate latents may reject nearly every sweep."""
        return any(family.is_rough for outcome in self.outcomes for family in outcome.families)

    @cached_property
    def shrunk(self) -> list[ShrunkColumns]:
        """All the predictors' sets of shrunk columns."""
        groups = (group for predictor in self.predictors for group in predictor.groups)
        return [group for group in groups if isinstance(group, ShrunkColumns)]

    @cached_property
    def cutpoint_hypers(self) -> frozenset[int]:
        """The hyperparameters behind any cut-points."""
        return self._behind([o.cutpoints for o in self.outcomes if o.cutpoints is not None])

    @cached_property
    def shape_hypers(self) -> frozenset[int]:
        """Those, and the ones behind any other shape of a family."""
        return self.cutpoint_hypers | self._behind([outcome.shape for outcome in self.outcomes])

    @cached_property
    def link_hypers(self) -> frozenset[int]:
        """The hyperparameters behind a link's degrees of freedom."""
        return self._behind([outcome.link for outcome in self.outcomes])

    def _behind(self, registers: list[Array]) -> frozenset[int]:
        return frozenset().union(*map(self.tape.hypers_behind, registers))

    @cached_property
    def idle(self) -> Array:
        """The coordinates that reach no row: those of a group without data, or that pad a level."""
        is_used = np.zeros(self.prior.kind.size, bool)
        for predictor in self.predictors:
            _, coordinate, gain, weight = predictor.loadings
            is_used[coordinate[(coordinate != CONSTANT) & (weight != 0) & (gain != ZERO)]] = True
            for group in predictor.groups:
                if isinstance(group, Factor):
                    is_used[group.coordinates[(group.gain != ZERO).any(axis=0)]] = True
                else:
                    is_used[group.coordinates] = True
        return np.flatnonzero(~is_used)

    @cached_property
    def gains(self) -> tuple[Array, Array]:
        """The distinct pairs of a coordinate and a register that multiplies it."""
        pairs = [np.empty((2, 0), np.int64)]
        for predictor in self.predictors:
            loadings = predictor.loadings
            pairs.append(np.stack([loadings.coordinate, loadings.gain])[:, loadings.weight != 0])
            for group in predictor.groups:
                every = np.broadcast_arrays(group.coordinates, group.gain)
                pairs.append(np.reshape(every, (2, -1)))
        for columns in self.shrunk:
            centres = columns.bank.table[CENTRE]
            pairs.append(np.stack([np.full(centres.size, CONSTANT), centres]))
        coordinates, gains = np.concatenate(pairs, axis=1)
        span = self.tape.registers.size
        distinct = np.unique((coordinates * span + gains)[gains != ZERO])
        return distinct // span, distinct % span
