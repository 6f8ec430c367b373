"""The t link: each latent is a truncated t, written as a normal with a gamma precision.

The augmentation is that of Albert and Chib (1993). The latent is drawn with its precision
integrated out, and then the precision given the latent.
"""

from functools import partial

import numpy as np

from pymc_augment import costs
from pymc_augment.calls.flow import Call, Calls, cell
from pymc_augment.compiling import Array, kernel
from pymc_augment.families.base import Family
from pymc_augment.families.threshold import Binary, Ordered, fill_bounds
from pymc_augment.variates.elementary import select
from pymc_augment.variates.student import fill_precision, fill_student_below, fill_student_between
from pymc_augment.variates.student_cdf import EXPANSION_LENGTH, expand, load, log_cdf, log_mass


class _StudentLink(Family):
    """The degrees of freedom and their `expand`, in arrays that all parts of a family share."""

    def _start(self, nu: float, cost: costs.Row) -> None:
        if not nu > 0:
            raise ValueError(f"nu is {nu}. The t link needs positive degrees of freedom.")
        self._nu, self._expansion = cell(np.nan), np.zeros(EXPANSION_LENGTH)
        self.set_link(float(nu))
        # Heavy tails have more rejected proposals.
        retries = costs.STUDENT_RETRIES / (1.0 + 4.0 * self._nu.item() ** 2)
        self.cost = cost._replace(sweep=cost.sweep + retries)

    def set_link(self, value: float) -> None:
        self._nu[0] = expand(float(value), self._expansion)


class BinaryStudent(Binary, _StudentLink):
    """Binary outcomes with ``P(y = 1) = T(eta)``, where ``T`` is Student's distribution function.

    Parameters
    ----------
    y : ndarray
        The outcomes, 0 or 1.
    nu : float
        The degrees of freedom: any positive number.

    Examples
    --------
    >>> family, out = BinaryStudent(np.array([0, 1]), nu=1), np.empty((1, 2))
    >>> family.log_likelihood(np.ones((1, 2)), family.shape[None], out)
    >>> np.exp(out).round(3)
    array([[0.25, 0.75]])
    """

    def __init__(self, y: Array, nu: float) -> None:
        super().__init__(y)
        self._start(nu, costs.STUDENT)

    def augmenting(self, eta: Array, stream: Array, precision: Array, score: Array) -> Calls:
        return [partial(_augment_binary, self.y, self._nu, eta, stream, precision, score)]

    def evaluating(self, eta: Array, shape: Array, out: Array) -> Call:
        return partial(_binary_log_likelihood, self.y, self._expansion, eta, out)


class OrderedStudent(Ordered, _StudentLink):
    """Ordered outcomes with ``P(y <= k) = T(cutpoints[k] - eta)``, for Student's ``T``.

    Parameters
    ----------
    y : ndarray
        The levels, counted from 0.
    cutpoints : ndarray
        One fewer than there are levels.
    nu : float
        The degrees of freedom: any positive number.

    Examples
    --------
    >>> family, out = OrderedStudent(np.arange(3), np.array([-1.0, 1.0]), nu=1), np.empty((1, 3))
    >>> family.log_likelihood(np.zeros((1, 3)), family.shape[None], out)
    >>> np.exp(out).round(3)
    array([[0.25, 0.5 , 0.25]])
    """

    def __init__(self, y: Array, cutpoints: Array, nu: float) -> None:
        super().__init__(y, cutpoints)
        self._start(nu, costs.ORDERED_STUDENT)

    def augmenting(self, eta: Array, stream: Array, precision: Array, score: Array) -> Calls:
        model = self.y, self.shape, self._nu
        return self._in_order(partial(_augment_ordered, *model, eta, stream, precision, score))

    def evaluating(self, eta: Array, shape: Array, out: Array) -> Call:
        return partial(_ordered_log_likelihood, self.y, shape, self._expansion, eta, out)


@kernel
def _augment_binary(
    y: Array, nu: Array, eta: Array, stream: Array, precision: Array, score: Array
) -> None:
    # With sign = 2 y - 1, the outcome says that -sign * error is below sign * eta.
    upper = np.empty(y.size)
    for row in range(y.size):
        upper[row] = select(y[row] > 0, eta[row], -eta[row])
    fill_student_below(stream, nu[0], upper, score)
    fill_precision(stream, nu[0], score, precision)
    for row in range(y.size):
        score[row] *= select(y[row] > 0, -precision[row], precision[row])


@kernel
def _binary_log_likelihood(y: Array, constants: Array, eta: Array, out: Array) -> None:
    expansion = load(constants)
    for candidate in range(eta.shape[0]):
        for row in range(y.size):
            sign = select(y[row] > 0, 1.0, -1.0)
            out[candidate, row] = log_cdf(sign * eta[candidate, row], expansion)


@kernel
def _augment_ordered(
    y: Array, cutpoints: Array, nu: Array, eta: Array, stream: Array, precision: Array, score: Array
) -> float:
    lower, upper = np.empty(y.size), np.empty(y.size)
    in_order = fill_bounds(y, cutpoints, lower, upper)
    for row in range(y.size):
        lower[row] -= eta[row]
        upper[row] -= eta[row]
    fill_student_between(stream, nu[0], lower, upper, score)
    fill_precision(stream, nu[0], score, precision)
    for row in range(y.size):
        score[row] *= precision[row]
    return select(in_order, 1.0, 0.0)


@kernel
def _ordered_log_likelihood(
    y: Array, cutpoints: Array, constants: Array, eta: Array, out: Array
) -> None:
    expansion = load(constants)
    lower, upper = np.empty(y.size), np.empty(y.size)
    for candidate in range(eta.shape[0]):
        in_order = fill_bounds(y, cutpoints[candidate], lower, upper)
        for row in range(y.size):
            centre, width = eta[candidate, row], upper[row] - lower[row]
            value = log_mass(lower[row] - centre, upper[row] - centre, width, expansion)
            out[candidate, row] = select(in_order, value, -np.inf)
