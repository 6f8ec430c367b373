"""What every Gaussian prior is read into."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np
from pytensor.graph.basic import Variable

from pymc_augment.compiling import Array
from pymc_augment.errors import UnsupportedModelError
from pymc_augment.gaussian.links import Links
from pymc_augment.gaussian.loadings import concatenate, select
from pymc_augment.gaussian.prior import NORMAL, Prior
from pymc_augment.reading.affine.interpreter import Interpreter
from pymc_augment.reading.affine.tensor import Affine
from pymc_augment.tape.tape import ONE, ZERO


class Sums(Enum):
    """How a zero-sum variable's coordinates keep its sums at zero.

    A series tries the first two as well: as a Markov field, and then as a dense filter.
    """

    CONSTRAINED = auto()  # One for each entry, drawn under the constraint; it stays an index.
    BASIS = auto()  # One for each free direction, which makes them dense.
    IGNORED = auto()  # One for each entry, with a mean that the likelihood cannot see.


@dataclass(frozen=True)
class Coefficient:
    """A Gaussian variable's coordinates.

    Attributes
    ----------
    kind, nu : ndarray or int
        Each coordinate's prior, and the register of its degrees of freedom.
    stored : Affine
        What the point holds for it, lower triangular in the coordinates.
    scales : ndarray
        Registers that the prior needs to be positive.
    links, terms : Links or None, and ndarray
        The prior of a Markov field, and the registers that add up to its normalising constant.
    """

    rv: Variable
    coordinates: Array
    kind: Array | int
    stored: Affine
    scales: Array
    nu: Array | int = ONE
    sums: Sums | None = None
    links: Links | None = None
    terms: Array | int = ZERO

    @property
    def is_an_index(self) -> bool:
        """Whether its entries must be the levels of a factor."""
        return self.sums is Sums.CONSTRAINED or self.links is not None

    @property
    def has_extra_entry(self) -> bool:
        """Whether ``stored`` has one more entry along its last axis than the point does."""
        return self.sums in (Sums.CONSTRAINED, Sums.IGNORED)


def kinds_of(coefficients: Sequence[Coefficient], size: int = 0) -> Array:
    """Return each coordinate's kind of prior, with normal ones up to ``size`` for any padding."""
    kinds = np.full(max(size, sum(own.coordinates.size for own in coefficients)), NORMAL, np.int8)
    for coefficient in coefficients:
        kinds[coefficient.coordinates] = coefficient.kind
    return kinds


def joint_prior(coefficients: Sequence[Coefficient], size: int, number: Array) -> Prior:
    """Return the prior of ``size`` coordinates, given each recorded register's on the tape."""
    nu, parts, first = np.full(size, ONE, np.int32), [], 0
    for coefficient in coefficients:
        nu[coefficient.coordinates] = number[coefficient.nu]
        if coefficient.links is not None:
            parts.append(
                coefficient.links.renumbered(number).spelled_out(coefficient.coordinates, first)
            )
            first = 1 + int(parts[-1].target.max(initial=first))
    residuals = concatenate(parts)
    residuals = select(residuals, np.argsort(residuals.target, kind="stable"))
    return Prior(kinds_of(coefficients, size), nu, residuals if parts else None)


def number_coordinates(first: int, shape: tuple[int, ...]) -> Array:
    """Return consecutive coordinates in this shape."""
    return first + np.arange(np.prod(shape, dtype=int)).reshape(shape)


def read_mean(rv: Variable, mean: Variable, reader: Interpreter) -> Affine:
    """Read a prior's location."""
    if not reader.graph.depends(mean) and not np.isfinite(reader.values[mean]).all():
        raise UnsupportedModelError(
            f"Cannot sample '{rv.name}': a mean of its prior is NaN or inf. Give it a finite one."
        )
    value = reader.read(mean)
    reader.check_gaps(mean)
    return value


def read_scale(rv: Variable, scale: Variable, reader: Interpreter) -> Array:
    """Record a prior's scale or degrees of freedom."""
    if not reader.graph.depends(scale):
        values = np.asarray(reader.values[scale])
        if not ((values > 0) & (values < np.inf)).all():
            raise UnsupportedModelError(
                f"Cannot sample '{rv.name}': a scale of its prior is not positive and finite. "
                "Give it one that is, or use pm.Flat."
            )
    return reader.registers(scale, f"the scale of '{rv.name}'")
