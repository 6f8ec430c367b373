"""Outcomes ``y = eta + sigma * error``, whose error is normal given a latent. `laws` has each kind.

`Family.shape` is the law's own parameter, followed by the scales. Row ``i`` has the scale
``shape[1 + which[i]] / known[i]``, or with a second predictor, ``exp(other[i]) / known[i]``.
"""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pymc_augment import costs
from pymc_augment.calls.flow import Arrays, Calls
from pymc_augment.compiling import Array, internal, kernel
from pymc_augment.families.base import Family
from pymc_augment.families.log_gamma import AT, LogGamma
from pymc_augment.families.pair import Paired, Partner
from pymc_augment.families.warped import Warped, unwarp
from pymc_augment.gaussian.design import shared_if_constant
from pymc_augment.variates.elementary import exp, log

_STEP = 0.01  # In scales. A smaller one would be lost beside an outcome of 1e12 scales.
_RESOLUTION = 1e-14  # Of the outcomes' size. A smaller scale would measure their rounding.


class Measured(NamedTuple):
    """Some rows, of which all or none are censored.

    Attributes
    ----------
    side : ndarray
        Where the unseen outcome lies against ``y``: -1, 0 or 1.
    which : ndarray or None
        None if the scale has a predictor.
    """

    y: Array
    side: Array
    known: Array
    which: Array | None


class Continuous(Paired):
    """What the laws share. ``counts`` says how many outcomes each row stands for.

    A law's kernels work on standardised errors ``z``.

    Attributes
    ----------
    power, order : float
        Given the latents, a row's likelihood in its log scale is a Poisson kernel in ``-power``
        times that, and `squaring` raises it to this order.
    """

    is_continuous = is_scaled = True
    by_row = ("y", "side", "known", "which", "counts", "other")
    power: ClassVar[float] = 2.0
    order: ClassVar[float] = 1.0
    row_costs: ClassVar[tuple[costs.Row, costs.Row]]

    def __init__(self, rows: Measured, shape: Array) -> None:
        self.y, self.known = np.array(rows.y, float), np.array(rows.known, float)
        self.side, self.shape = np.array(rows.side, float), np.ascontiguousarray(shape, float)
        self.is_censored = bool(self.side.any())
        self.counts = (self.side == AT).astype(float)
        many = rows.which is not None and self.shape.size > 2
        self.which = np.array(rows.which if many else [], np.uint32)
        self.other = np.zeros(self.rows * (rows.which is None))
        sweep, likelihood = self.row_costs[self.is_censored]
        extra = costs.SCALE_BY_ROW * (many or rows.which is None)
        self.cost = costs.Row(sweep + extra, likelihood + extra)

    @abstractmethod
    def _weighing(self) -> Callable[..., None]:
        """Return a kernel of ``(rows, eta, second, shape, out)``, for `pairing`."""

    @abstractmethod
    def completing(self, stream: Array, z: Array) -> Calls:
        """Return calls that replace each limit by an error beyond it."""

    @abstractmethod
    def mixing(self, stream: Array, precision: Array, z: Array) -> Calls:
        """Return calls that draw each error's latent, and turn ``z`` into its score."""

    @abstractmethod
    def squaring(self, stream: Array, work: Array, z: Array) -> Calls:
        """Return calls that turn ``z`` into a gamma variate of this `order`, if the model holds."""

    @cached_property
    def _rows(self) -> Arrays:
        known, counts = map(shared_if_constant, (self.known, self.counts))
        return self.y, known, counts, self.which, self.side

    @cached_property
    def _inverse(self) -> Array:
        return np.empty(self.rows)

    def standardising(self, eta: Array, second: Array, stream: Array, z: Array) -> Calls:
        """Return calls that write each row's error, drawing it if it is censored."""
        residuals = partial(_standardise, self._rows, eta, second, self.shape, self._inverse, z)
        return [residuals, *(self.completing(stream, z) if self.is_censored else ())]

    def augmenting(self, eta: Array, stream: Array, precision: Array, score: Array) -> Calls:
        return [
            *self.standardising(eta, self.other, stream, score),
            *self.mixing(stream, precision, score),
            partial(unwarp, self._inverse, precision, score),
        ]

    def pairing(self, eta: Array, second: Array, shape: Array, out: Array) -> Calls:
        return [partial(self._weighing(), self._rows, eta, second, shape, out)]

    def partner(self) -> Partner:
        return _Spread(self)

    def scales(self, shape: Array, second: Array | None = None) -> Array:
        """Return candidates x rows of ``sigma``."""
        if self.other.size:
            return np.exp(np.clip(self.other if second is None else second, -300, 300)) / self.known
        return shape[..., 1:][..., self.which if self.which.size else [0]] / self.known

    def distinct_scales(self, shape: Array, second: Array | None = None) -> Array:
        """Return the same, with one column for all the rows if they share their scale."""
        if self.other.size or self.which.size or (self.known != self.known[0]).any():
            return self.scales(shape, second)
        return shape[..., 1:2] / self.known[0]

    def steps(self, eta: Array, shape: Array, second: Array | None = None) -> tuple[Any, Any]:
        step = _STEP * self.distinct_scales(shape, second)
        return step, step

    def unit(self, shape: Array) -> float:
        return float(np.median(self.distinct_scales(shape)))

    def resolution(self) -> float:
        size = np.sqrt(np.sum((self.y * self.known) ** 2) / max(self.counts.sum(), self.rows))
        return 0.0 if self.other.size else _RESOLUTION * float(size or 1.0)

    def densities(self) -> float:
        return float(self.counts.sum())

    def shape_rows(self, chosen: Array) -> tuple[Array, Array]:
        if not self.which.size or chosen[:1].tolist() == [0]:
            return super().shape_rows(chosen)
        rows = np.flatnonzero(np.isin(1 + self.which, chosen))
        return rows, 1 + self.which[rows]

    def outcomes(self) -> Array:
        which = [self.which] * bool(self.which.size)
        return np.column_stack([self.y, self.side, self.known, self.counts, *which])

    def open_sides(self) -> tuple[Array, Array]:
        return self.side < 0, self.side > 0


class _Spread(Warped, Partner):
    """The log scale, given the errors' sizes (Kim, Shephard and Chib, 1998)."""

    first: Continuous
    corrected = is_continuous = True

    def __init__(self, first: Continuous) -> None:
        super().__init__(first)
        self.cost = first.cost._replace(sweep=first.cost.sweep + costs.GAMMA.sweep)

    @cached_property
    def _inner(self) -> Family:
        return LogGamma(self.rows, self.first.order)

    def _warping(self, eta: Array, stream: Array, gain: Array, shift: Array) -> Calls:
        first = self.first
        return [
            *first.standardising(self.other, eta, stream, shift),
            *first.squaring(stream, gain, shift),
            partial(_as_errors, np.array([first.power, first.order]), eta, gain, shift),
        ]

    def open_sides(self) -> tuple[Array, Array]:
        return self.first.side != AT, self.first.side != AT


@internal
def spread(
    rows: Arrays, second: Array, shape: Array, inverse: Array, log_scale_term: Array
) -> None:
    """Write each row's ``1 / sigma``, and its share of ``-log(sigma)``, which may be NaN."""
    _, known, counts, which, _ = rows
    if second.size:
        for row in range(known.size):
            inverse[row], log_scale_term[row] = (
                known[row] * exp(-second[row]),
                -counts[row] * second[row],
            )
    elif which.size:
        for row in range(known.size):
            inverse[row] = shape[np.uint32(1) + which[row]]
        for row in range(known.size):
            scale = inverse[row]
            inverse[row], log_scale_term[row] = known[row] / scale, -counts[row] * log(scale)
    else:
        factor, log_factor = 1.0 / shape[1], -np.log(shape[1])
        for row in range(known.size):
            inverse[row], log_scale_term[row] = known[row] * factor, counts[row] * log_factor


@kernel
def _standardise(
    rows: Arrays, eta: Array, second: Array, shape: Array, inverse: Array, z: Array
) -> None:
    y = rows[0]
    spread(rows, second, shape, inverse, z)
    for row in range(y.size):
        z[row] = (y[row] - eta[row]) * inverse[row]


@kernel
def _as_errors(law: Array, eta: Array, gain: Array, shift: Array) -> None:
    power, order = law[0], law[1]
    for row in range(eta.size):
        gain[row], shift[row] = -power, log(shift[row] / order) + power * eta[row]
