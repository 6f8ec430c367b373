"""What the samplers need from a likelihood."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Self

import numpy as np

from pymc_augment import costs
from pymc_augment.calls.flow import Call, Calls, run
from pymc_augment.compiling import Array


class Family(ABC):
    """A likelihood bound to its observed rows, with one linear predictor ``eta`` a row.

    The arrays passed to it are C-contiguous float64.
    No method keeps anything of the chain between calls.

    Attributes
    ----------
    y : ndarray
        Each row's outcome.
    shape : ndarray
        The parameters beside ``eta`` that a sampler may move, by writing into this array: the
        cut-points, or the negative binomial's ``alpha``. Empty for most families.
    unit_precision : bool
        Every latent has precision one, so `augmenting` does not write ``precision``.
    corrected : bool
        The augmentation is approximate, and a draw must be accepted by `correcting`.
    base_correction : ndarray
        For a corrected family, a cell with `correcting`'s result where the latents were drawn.
    cost : costs.Row
        The counted work a row of `augmenting` and of `evaluating`.
    """

    y: Array
    shape: Array
    unit_precision: bool = False
    corrected: bool = False
    base_correction: Array
    cost: costs.Row

    @property
    def rows(self) -> int:
        """How many rows it holds."""
        return self.y.size

    @abstractmethod
    def augmenting(self, eta: Array, stream: Array, precision: Array, score: Array) -> Calls:
        """Return calls that draw every latent given ``eta``, and write the Gaussian they imply.

        Given the latents, the log likelihood of a row at ``eta + d`` is, up to a constant,
        ``score * d - precision * d**2 / 2``. With pseudo-observation ``z``, the score is
        ``precision * (z - eta)``. A row that carries no information gets two zeros.
        """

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
        part.y = np.ascontiguousarray(self.y[rows])
        return part

    @abstractmethod
    def open_sides(self) -> tuple[Array, Array]:
        """Say by row whether the likelihood stays above zero as ``eta`` falls, and as it rises."""

    def set_link(self, value: float) -> None:
        """Change the link's one parameter, in place for all calls and all parts from `take`."""
        raise NotImplementedError

    def correcting(self, eta: Array) -> Call:
        """Return a call that gives the log of the true over the approximate density of the latents.

        Its change from the predictor that the latents were drawn at to a new one is the log of the
        Metropolis ratio. A corrected family keeps its last latents for this.
        """
        return lambda: 0.0

    def augment(self, eta: Array, stream: Array, precision: Array, score: Array) -> None:
        """Make the calls of `augmenting` once."""
        run(self.augmenting(eta, stream, precision, score))

    def log_likelihood(self, eta: Array, shape: Array, out: Array) -> None:
        """Make the call of `evaluating` once."""
        self.evaluating(eta, shape, out)()


class Joint(ABC):
    """A likelihood of several predictors, in which each has a `Family` given all the others.

    Here ``eta`` is predictors x candidates x rows. `rows`, `cost`, `take` and `outcomes` are as in
    a family. ``only_differences`` says that adding one number to every predictor changes nothing.
    """

    rows: int
    cost: costs.Row
    only_differences = False

    @abstractmethod
    def __init__(self, outcomes: Array) -> None:
        """Bind the outcomes as the rule reads them, with the rows on the last axis."""

    @abstractmethod
    def take(self, rows: Array | slice) -> Self: ...

    @abstractmethod
    def outcomes(self) -> Array: ...

    @abstractmethod
    def evaluating(self, eta: Array, out: Array) -> Call:
        """Return a call that writes the log likelihoods, candidates x rows."""

    @abstractmethod
    def conditioning(self, eta: Array, number: int, offset: Array) -> Call:
        """Return a call that adds to one predictor's offset what its family needs of the others."""

    @abstractmethod
    def derivatives(self, eta: Array, pairs: list[tuple[int, int]]) -> tuple[Array, list[Array]]:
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
