"""What the samplers need from a likelihood."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from pymc_augment import costs
from pymc_augment.calls.flow import Call, Calls, clearing, run
from pymc_augment.compiling import Array

_DIFFERENCE = 1e-4


class Family(ABC):
    """A likelihood bound to its observed rows, with one linear predictor ``eta`` a row.

    It must give its log density, in `evaluating`. `derivatives` follow from that. If it has an
    augmentation, it also writes `augmenting`.

    The arrays passed to it are C-contiguous float64.
    No method keeps anything of the chain between calls.

    Attributes
    ----------
    y : ndarray
        Each row's outcome.
    shape : ndarray
        The parameters beside ``eta`` that a sampler may move, by writing into this array: the
        cut-points, a scale, or the negative binomial's ``alpha``. Empty for many families.
    by_row : tuple of str
        The attributes that `take` cuts: arrays, unless they are empty, and other families.
    unit_precision : bool
        Every latent has precision one, so `augmenting` does not write ``precision``.
    corrected : bool
        The augmentation is approximate, and a draw must be accepted by `correcting`.
    is_rough : bool
        That correction may reject nearly everything, so even a textbook sampler needs other moves.
    is_gaussian : bool
        The likelihood is a quadratic already, and `augmenting` draws nothing.
    is_continuous, is_scaled : bool
        Its outcomes have densities, which `shape` can make as narrow as it likes; and ``eta`` is
        in the outcome's own units, which may be of any size.
    is_heavy_tailed : bool
        Far outcomes hardly pull on ``eta``, so each cluster of them can make a mode.
    is_kinked : bool
        Its curvature means something only as an average over candidates.
    base_correction : ndarray
        For a corrected family, a cell with `correcting`'s result where the latents were drawn.
    cost : costs.Row
        The counted work a row of `augmenting` and of `evaluating`.
    """

    y: Array
    shape: Array
    by_row: ClassVar[tuple[str, ...]] = ("y",)
    unit_precision: bool = False
    corrected: bool = False
    is_rough: bool = False
    is_gaussian: bool = False
    is_continuous: bool = False
    is_scaled: bool = False
    is_heavy_tailed: bool = False
    is_kinked: bool = False
    base_correction: Array
    cost: costs.Row

    @property
    def rows(self) -> int:
        """How many rows it holds."""
        return self.y.size

    @property
    def has_augmentation(self) -> bool:
        """Whether it has written `augmenting`."""
        return type(self).augmenting is not Family.augmenting

    def augmenting(self, eta: Array, stream: Array, precision: Array, score: Array) -> Calls:
        """Return calls that draw every latent given ``eta``, and write the Gaussian they imply.

        Given the latents, the log likelihood of a row at ``eta + d`` is, up to a constant,
        ``score * d - precision * d**2 / 2``. With pseudo-observation ``z``, the score is
        ``precision * (z - eta)``. A row that carries no information gets two zeros.
        """
        raise TypeError(f"{type(self).__name__} has no augmentation.")

    @abstractmethod
    def evaluating(self, eta: Array, shape: Array, out: Array) -> Call:
        """Return a call that writes each row's log likelihood, for several candidates at once.

        ``eta`` and ``out`` are candidates x rows, and ``shape`` is candidates x parameters.
        Terms free of both ``eta`` and ``shape`` may be left out. An impossible
        candidate gives ``-inf``, never NaN.
        """

    def outcomes(self) -> Array:
        """Return a rows x columns table; equal rows have equal likelihoods at equal ``eta``."""
        return self.y[:, None]

    def take(self, rows: Array | slice) -> Self:
        """Return the same likelihood on some of its rows, sharing `shape` with this one."""
        part = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(getattr(type(self), name, None), cached_property):
                del vars(part)[name]
            elif name in self.by_row and isinstance(value, Family):
                setattr(part, name, value.take(rows))
            elif name in self.by_row and value.size:
                setattr(part, name, np.ascontiguousarray(value[rows]))
        return part

    @abstractmethod
    def open_sides(self) -> tuple[Array, Array]:
        """Say by row whether the likelihood stays above zero as ``eta`` falls, and as it rises."""

    def set_link(self, value: float) -> None:
        """Change the link's one parameter, in place for all calls and all parts from `take`."""
        raise NotImplementedError

    def correcting(self, eta: Array, out: Array) -> Calls:
        """Return calls that write to a cell the log of the latents' true over approximate density.

        Its change from the predictor that the latents were drawn at to a new one is the log of the
        Metropolis ratio. A corrected family keeps its last latents for this.
        """
        return [clearing(out)]

    def tempered(self, weights: Array) -> "Family | None":
        """Return the likelihood raised to a power by row, if that has exact latents too."""
        return None

    def unit(self, shape: Array) -> float:
        """Return about how far ``eta`` must move to matter to a row."""
        return 1.0

    def reach(self, eta: Array) -> float:
        """Return the `unit` at some present predictors."""
        return self.unit(self.shape)

    def densities(self) -> float:
        """Count the outcomes that have a density, as against a probability."""
        return 0.0

    def resolution(self) -> float:
        """Return the least scale that rounding leaves room for, among ``shape[1:]``; else 0."""
        return 0.0

    def shape_rows(self, chosen: Array) -> tuple[Array, Array]:
        """Return each pair of a row and one of the chosen entries of `shape` that it reads."""
        rows, entries = np.meshgrid(np.arange(self.rows), chosen)
        return rows.ravel(), entries.ravel()

    def steps(self, eta: Array, shape: Array, second: Array | None = None) -> tuple[Any, Any]:
        """Return the differences in ``eta`` that give a slope and a curvature, perhaps by row."""
        step = _DIFFERENCE * self.unit(shape)
        return step, step

    def derivatives(self, eta: Array, shape: Array) -> tuple[Array, Array]:
        """Return each row's first derivative and minus its second, averaged over candidates.

        They only shape proposals, so differences are accurate enough. Curvature is kept from being
        negative, which it can be under a t.
        """
        # On many rows, fresh arrays would cost more than the likelihood does.
        moved, above, below = np.empty((3, *eta.shape))

        def evaluate_either_side(step: Any) -> None:
            self.log_likelihood(np.add(eta, step, out=moved), shape, above)
            self.log_likelihood(np.subtract(eta, step, out=moved), shape, below)

        fine, coarse = self.steps(eta, shape)
        with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
            evaluate_either_side(fine)
            rise = np.subtract(above, below, out=moved)
            rise /= 2 * fine
            slope = rise.mean(axis=0)
            if coarse is not fine:
                evaluate_either_side(coarse)
            self.log_likelihood(np.ascontiguousarray(eta), shape, bend := moved)
            bend *= 2
            bend -= above
            bend -= below
            bend /= coarse**2
            curvature = bend.mean(axis=0)
        usable = np.isfinite(curvature)
        return np.where(usable, slope, 0.0), np.where(usable, np.maximum(curvature, 0.0), 0.0)

    def augment(self, eta: Array, stream: Array, precision: Array, score: Array) -> None:
        """Make the calls of `augmenting` once."""
        run(self.augmenting(eta, stream, precision, score))

    def log_likelihood(self, eta: Array, shape: Array, out: Array) -> None:
        """Make the call of `evaluating` once."""
        self.evaluating(eta, shape, out)()


class Section(NamedTuple):
    """A run of rows: each predictor's family, and the rows' weights if they have any."""

    families: Sequence[Family]
    weights: Array | None = None


class Joint(ABC):
    """A likelihood of several predictors, in which each has a `Family` given all the others.

    Here ``eta`` is predictors x candidates x rows. `rows`, `cost`, `take` and `outcomes` are as in
    a family. ``only_differences`` says that adding one number to every predictor changes nothing.
    """

    rows: int
    cost: costs.Row
    only_differences = False

    @abstractmethod
    def __init__(self, sections: Sequence[Section]) -> None:
        """Join runs of rows, end to end."""

    @abstractmethod
    def take(self, rows: Array | slice) -> Self: ...

    @abstractmethod
    def outcomes(self) -> Array: ...

    @abstractmethod
    def evaluating(self, eta: Array, shape: Array | None, out: Array) -> Call:
        """Return a call that writes the log likelihoods, candidates x rows.

        With no ``shape`` there is one candidate, and each section has its own.
        """

    @abstractmethod
    def conditioning(self, eta: Array, number: int, offset: Array) -> Call:
        """Return a call that tells one predictor's family of the others, perhaps by its offset."""

    @abstractmethod
    def derivatives(
        self, eta: Array, shape: Array, pairs: list[tuple[int, int]]
    ) -> tuple[Array, list[Array]]:
        """Return by row each predictor's slope and each pair's curvature, as candidates' means."""

    @abstractmethod
    def margins(self, slopes: list[Array]) -> Iterator[Array]:
        """From each predictor's rows x parameters, yield the blocks of `separation.margins`."""


def whole_numbers(values: Array, name: str, most: float = np.inf) -> Array:
    """Return a vector as new floats, checked because kernels index and loop by them."""
    numbers = np.array(values, dtype=np.float64)
    remedy = f"Pass a vector of non-negative whole numbers, up to {most}."
    if numbers.ndim != 1:
        raise ValueError(f"{name} has shape {numbers.shape}. {remedy}")
    wrong = ~(np.isfinite(numbers) & (numbers <= most) & (numbers == np.floor(np.abs(numbers))))
    if wrong.any():
        raise ValueError(f"{name} is {numbers[wrong][0]} in row {wrong.argmax()}. {remedy}")
    return numbers
