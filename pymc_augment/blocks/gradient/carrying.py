"""Carry another block's coefficients ``x`` along with NUTS's own variables ``theta``.

Write ``x = u + A' theta`` and hold ``u`` still during a path. The map has no Jacobian, so any ``A``
is exact. The best makes ``x`` follow its conditional mean. ``theta`` is then as free as it would be
with ``x`` integrated out, and the other block is left to draw ``x`` around that mean.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from pymc_augment.calls.flow import Call, run
from pymc_augment.compiling import Array, kernel
from pymc_augment.kernels.nuts import Point
from pymc_augment.kernels.target import Target
from pymc_augment.sums import dot

_NUDGE = 1e-3  # In conditional sds, for differences of gradients.
_TOLERANCE, _MOST_ITERATIONS = 3e-3, 40


class Carrier:
    """Turns a target of ``theta`` and ``x``, end to end in ``whole``, into one of ``theta``.

    Its methods take ``slopes``, which is ``A``.
    """

    def __init__(self, whole: Point, target: Target, size: int) -> None:
        self._whole, self._target, self._size = whole, target, size
        self._carried = whole.position[size:]
        self._anchor = np.zeros(self._carried.size)
        self.point = Point(whole.position[:size], np.zeros(size), whole.log_density)

    def anchoring(self, slopes: Array) -> Call:
        """Return a call that finds ``u`` from the present values."""
        return partial(_shift, self._carried, -1, slopes, self.point.position, self._anchor)

    def placing(self, slopes: Array) -> Call:
        """Return a call that finds ``x`` from ``u`` and ``theta``."""
        return partial(_shift, self._anchor, 1, slopes, self.point.position, self._carried)

    def target(self, slopes: Array) -> Target:
        """Return the target of `point`."""
        pulling = partial(_pull_back, self._whole.gradient, slopes, self.point.gradient)
        return Target([self.placing(slopes), *self._target.calls, pulling], self._target.terms)

    def fit(self, slopes: Array, draws: Array, gradients: Array) -> None:
        """Set the slopes to those of the conditional mode, near the mean of some whole draws."""
        position, size = self._whole.position, self._size
        saved, centre = position.copy(), draws.mean(axis=0)
        with np.errstate(all="ignore"):
            sds = np.mean(gradients**2, axis=0) ** -0.5
            curvature = self._curvature(centre, np.where(np.isfinite(sds), sds, 1.0))
            count = position.size - size
            of_carried = LinearOperator(
                (count, count), lambda x: curvature(np.r_[np.zeros(size), x])[size:], dtype=float
            )
            for number in range(size):
                pull = -curvature(np.eye(1, position.size, number)[0])[size:]
                units = sds[size:] / sds[number]
                before = np.nan_to_num(slopes[number] / units)
                found, _ = cg(of_carried, pull, before, rtol=_TOLERANCE, maxiter=_MOST_ITERATIONS)
                slopes[number] = found * units
            # The curvature varies, so keep the share of each row that best steadies the gradient.
            added = gradients[:, size:] @ slopes.T
            shares = -(added * gradients[:, :size]).sum(axis=0) / (added**2).sum(axis=0)
            slopes *= np.clip(shares, 0, 1)[:, None]
        slopes[~np.isfinite(slopes).all(axis=1)] = 0.0
        position[:] = saved

    def _curvature(self, centre: Array, sds: Array) -> Callable[[Array], Array]:
        """Return the product with minus the Hessian, in units of the sds."""

        def gradient_at(offset: Array | float) -> Array:
            self._whole.position[:] = centre + offset * sds
            run(self._target.calls)
            return self._whole.gradient * sds

        def times(direction: Array) -> Array:
            step = _NUDGE / (np.linalg.norm(direction) or 1.0)
            return (at_centre - gradient_at(step * direction)) / step

        at_centre = gradient_at(0.0)
        return times


@kernel
def _shift(start: Array, sign: int, slopes: Array, own: Array, out: Array) -> None:
    for i in range(out.size):
        out[i] = start[i]
    for k in range(own.size):
        amount, row = sign * own[k], slopes[k]
        for i in range(out.size):
            out[i] += amount * row[i]


@kernel
def _pull_back(whole: Array, slopes: Array, out: Array) -> None:
    for k in range(out.size):
        out[k] = whole[k] + dot(slopes[k], whole[out.size :])
