"""A likelihood raised to a power in each row."""

from functools import cached_property, partial

import numpy as np

from pymc_augment.calls.flow import OFF, ON, Call, Calls, Into, clearing, copying, together
from pymc_augment.compiling import Array, kernel, summing_kernel
from pymc_augment.families.base import Family


def weighted(family: Family, weights: Array | None) -> Family:
    """Return a family with positive weights, by exact latents where it has some."""
    if weights is None:
        return family
    return family.tempered(weights) or Weighted(family, weights)


class Weighted(Family):
    """``L**w``, with the latents of ``L``.

    Those give a quadratic ``q``, and the block is proposed from ``w q``. The latents have density
    ``exp(q) / L``, so the log of the true over the proposed density is ``(w - 1)(log L - q)``.

    Examples
    --------
    >>> from pymc_augment.families.probit import BinaryProbit
    >>> family, out = Weighted(BinaryProbit(np.ones(1)), np.array([2.0])), np.empty((1, 1))
    >>> family.log_likelihood(np.zeros((1, 1)), family.shape[None], out)
    >>> np.exp(out).round(3)
    array([[0.25]])
    """

    corrected = is_rough = True
    by_row = ("y", "weights", "plain")

    def __init__(self, plain: Family, weights: Array) -> None:
        self.plain, self.weights = plain, np.array(weights, float)
        self.y, self.shape = plain.y, plain.shape
        self.is_continuous, self.is_scaled = plain.is_continuous, plain.is_scaled
        self.is_heavy_tailed = plain.is_heavy_tailed
        self.is_kinked = plain.is_kinked
        self.cost = plain.cost._replace(sweep=plain.cost.sweep + 2 * plain.cost.likelihood)

    @property
    def has_augmentation(self) -> bool:
        return self.plain.has_augmentation

    @cached_property
    def _drawn(self) -> Array:
        """Where the latents were drawn: eta, the quadratic, the log likelihood; and work space."""
        return np.empty((5, self.rows))

    @property
    def base_correction(self) -> Array:  # type: ignore[override]
        return self.plain.base_correction if self.plain.corrected else OFF

    def augmenting(self, eta: Array, stream: Array, precision: Array, score: Array) -> Calls:
        plain, (origin, curvature, slope, log_likelihood, _) = self.plain, self._drawn
        return [
            *([copying(ON, curvature)] if plain.unit_precision else []),
            *plain.augmenting(eta, stream, curvature, slope),
            plain.evaluating(eta[None], plain.shape[None], log_likelihood[None]),
            *map(copying, (eta, curvature, slope), (origin, precision, score)),
            *(partial(multiply_rows, self.weights, own[None]) for own in (precision, score)),
        ]

    def correcting(self, eta: Array, out: Array) -> Calls:
        plain = self.plain
        return [
            *(plain.correcting(eta, out) if plain.corrected else [clearing(out)]),
            plain.evaluating(eta[None], plain.shape[None], self._drawn[-1:]),
            Into(out, partial(_add_misfit, self.weights, eta, self._drawn, out)),
        ]

    def evaluating(self, eta: Array, shape: Array, out: Array) -> Call:
        weighing = partial(multiply_rows, self.weights, out)
        return together([self.plain.evaluating(eta, shape, out), weighing])

    def derivatives(self, eta: Array, shape: Array) -> tuple[Array, Array]:
        slope, curvature = self.plain.derivatives(eta, shape)
        return self.weights * slope, self.weights * curvature

    def outcomes(self) -> Array:
        return np.column_stack([self.plain.outcomes(), self.weights])

    def open_sides(self) -> tuple[Array, Array]:
        return self.plain.open_sides()

    def set_link(self, value: float) -> None:
        self.plain.set_link(value)

    def unit(self, shape: Array) -> float:
        return self.plain.unit(shape)

    def densities(self) -> float:
        return self.plain.densities() * float(self.weights.mean())

    def shape_rows(self, chosen: Array) -> tuple[Array, Array]:
        return self.plain.shape_rows(chosen)

    def resolution(self) -> float:
        return self.plain.resolution()


@kernel
def multiply_rows(weights: Array, out: Array) -> None:
    """Multiply candidates x rows by each row's weight."""
    for candidate in range(out.shape[0]):
        values = out[candidate]
        for row in range(weights.size):
            values[row] *= weights[row]


@summing_kernel
def _add_misfit(weights: Array, eta: Array, drawn: Array, so_far: Array) -> float:
    origin, curvature, slope, before, now = drawn[0], drawn[1], drawn[2], drawn[3], drawn[4]
    total = so_far[0]
    for row in range(eta.size):
        moved = eta[row] - origin[row]
        quadratic = moved * (slope[row] - 0.5 * curvature[row] * moved)
        total += (weights[row] - 1.0) * (now[row] - before[row] - quadratic)
    return total if total < np.inf else -np.inf
