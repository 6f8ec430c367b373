"""A regression in plain arrays: all that a sampler knows of a model.

The *state* is one vector: the Gaussian coordinates, then the hyperparameters. Its log density is
the coordinates' `Prior`, plus the tape's log prior, plus the log likelihood of the predictors.
"""

from dataclasses import dataclass
from functools import cached_property

from pymc_augment.compiling import Array
from pymc_augment.families.base import Family, Joint
from pymc_augment.gaussian.design import Design
from pymc_augment.gaussian.factor import Factor
from pymc_augment.gaussian.loadings import Loadings
from pymc_augment.gaussian.prior import Prior
from pymc_augment.gaussian.sparse import SparseColumns
from pymc_augment.gaussian.tape import Tape


@dataclass(frozen=True)
class Predictor:
    """``eta = offset + design @ loadings(state) + the groups' effects``.

    Each entry ``(rows, gain, weight)`` of ``moving_offset`` adds ``weight * registers[gain]`` to
    those rows of the offset. No coordinate belongs to two of a model's designs and groups.
    """

    design: Design
    loadings: Loadings
    groups: list[Factor | SparseColumns]
    offset: Array
    moving_offset: list[tuple[slice, Array, Array]]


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
    """

    families: list[Family]
    shape: Array
    cutpoints: Array | None = None
    flat_cutpoints: bool = False


@dataclass(frozen=True)
class Description:
    """A regression with one predictor, or with several and their ``joint`` likelihood.

    ``design_moves`` and ``outcomes_move`` say what depends on variables of other steps.
    """

    tape: Tape
    prior: Prior
    hypers: int
    predictors: list[Predictor]
    outcomes: list[Outcome]
    joint: Joint | None = None
    design_moves: bool = False
    outcomes_move: bool = False

    @cached_property
    def context_moves(self) -> bool:
        """Whether anything depends on a variable of another step."""
        return self.design_moves or self.outcomes_move or bool(self.tape.moving.any())
