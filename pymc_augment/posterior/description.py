"""A regression in plain arrays: all that a sampler knows of a model.

The *state* is one vector: the Gaussian coordinates, then the hyperparameters. Its log density is
the coordinates' `Prior`, plus the tape's log prior, plus the log likelihood of the predictors.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from pymc_augment.compiling import Array
from pymc_augment.families.base import Family, Joint
from pymc_augment.gaussian.design import Design
from pymc_augment.gaussian.factor import Factor
from pymc_augment.gaussian.loadings import Loadings
from pymc_augment.gaussian.moving import Moving
from pymc_augment.gaussian.prior import Prior
from pymc_augment.gaussian.scan import CENTRE, GAIN
from pymc_augment.gaussian.shrunk import ShrunkColumns
from pymc_augment.gaussian.sparse import SparseColumns
from pymc_augment.gaussian.tape import Tape

PADDING = -1
"""Stands for an entry that a level or a block lacks."""


Group: TypeAlias = Factor | SparseColumns | ShrunkColumns


def registers_of(block: Loadings | Group) -> Array:
    """Return all the registers that a block's conditional reads."""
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
    """Blocks of the state that are independent given the rest.

    ``entries`` has a column for each block, filled up with `PADDING`. All that depends on block
    ``b`` are ``rows[starts[b] : starts[b + 1]]`` and its registers among the log prior's ``terms``.
    """

    entries: Array
    starts: Array
    rows: Array
    terms: Array
    term_block: Array


@dataclass(frozen=True)
class Inner:
    """The hyperparameters that are more than a few plain scales, means and shapes.

    Attributes
    ----------
    entangled : frozenset
        Those that cannot be drawn with a block integrated out, whatever their gains suggest.
    shaping, links : frozenset
        Those that act on a family's shape, and on its link.
    local : list of ndarray
        The hyperparameters that the ``batches`` hold, by variable or by column of one.
    variables : list of ndarray
        The state's entries for each variable or column that may be shifted or stretched as a whole.
    """

    hypers: frozenset[int] = frozenset()
    entangled: frozenset[int] = frozenset()
    shaping: frozenset[int] = frozenset()
    links: frozenset[int] = frozenset()
    local: list[Array] = field(default_factory=list)
    batches: list[Batch] = field(default_factory=list)
    variables: list[Array] = field(default_factory=list)


@dataclass(frozen=True)
class Description:
    """A regression with one predictor, or with several and their ``joint`` likelihood.

    ``design_moves`` says that variables of other steps set its structure, such as an index, so that
    it is read anew whenever they change. ``outcomes_move`` says that the families depend on them.
    If its rows only summarise the model's, ``whole`` is the description that has those.
    """

    tape: Tape
    prior: Prior
    hypers: int
    predictors: list[Predictor]
    outcomes: list[Outcome]
    joint: Joint | None = None
    design_moves: bool = False
    outcomes_move: bool = False
    inner: Inner = field(default_factory=Inner)
    whole: "Description | None" = None

    @property
    def is_gaussian(self) -> bool:
        """Whether every row's log likelihood is a quadratic in its predictor."""
        return all(outcome.families[0].is_gaussian for outcome in self.outcomes)

    @cached_property
    def has_one_scale(self) -> bool:
        """Whether the rows are Gaussian, and nothing in their sums moves but one common scale."""
        predictor, scales = self.predictors[0], [outcome.shape[1:] for outcome in self.outcomes]
        moves = predictor.moving or predictor.moving_offset or self.outcomes_move
        return self.is_gaussian and not moves and np.unique(np.concatenate(scales)).size == 1

    @cached_property
    def context_moves(self) -> bool:
        """Whether anything depends on a variable of another step."""
        return self.design_moves or self.outcomes_move or bool(self.tape.moving.any())
