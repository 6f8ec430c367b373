"""What all likelihoods share whose outcome says which interval a latent variable fell in."""

import numpy as np

from pymc_augment.calls.flow import Call, Calls, Into, When, cell
from pymc_augment.compiling import Array, internal
from pymc_augment.families.base import Family, whole_numbers


class _Thresholded(Family):
    """A latent ``z = eta + error``, seen only through the code ``y`` of its interval."""

    def open_sides(self) -> tuple[Array, Array]:
        return self.y == 0, self.y == max(self.shape.size, 1)


class Binary(_Thresholded):
    """Two outcomes: ``y`` is 1 when the latent is above zero, and otherwise 0.

    Parameters
    ----------
    y : ndarray
        The outcomes, kept as int8.
    """

    def __init__(self, y: Array) -> None:
        self.y = whole_numbers(y, "y", 1).astype(np.int8)
        self.shape = np.empty(0)


class Ordered(_Thresholded):
    """Ordered levels: ``y`` is ``k`` when ``cutpoints[k - 1] < z <= cutpoints[k]``.

    Parameters
    ----------
    y : ndarray
        The levels, counted from 0 and kept as int16.
    cutpoints : ndarray
        One fewer than there are levels. `shape` starts as a copy of them.
    """

    def __init__(self, y: Array, cutpoints: Array) -> None:
        self.shape = np.array(cutpoints, dtype=np.float64)
        if self.shape.ndim != 1 or not 0 < self.shape.size < np.iinfo(np.int16).max:
            raise ValueError(
                f"cutpoints has shape {self.shape.shape}. Pass a vector of 1 to 32,766 values."
            )
        self.y = whole_numbers(y, "y", self.shape.size).astype(np.int16)

    def _in_order(self, augment: Call) -> Calls:
        """Return calls that run a kernel, and raise if it returns 0 for unordered cut-points."""

        def refuse() -> None:
            raise ValueError(
                f"The cut-points {self.shape} are not in order. Start from increasing ones."
            )

        in_order = cell()
        return [Into(in_order, augment), When(in_order, [], [refuse])]


@internal
def fill_bounds(y: Array, cutpoints: Array, lower: Array, upper: Array) -> bool:
    """Write each row's two cut-points, and say whether all the cut-points are in order.

    Looking them up in a loop of its own lets the loops that follow vectorise. A wide ``y`` gives
    the place of a row's own pair, as in `intervals`.
    """
    if y.itemsize == 4:
        for row in range(y.size):
            lower[row], upper[row] = cutpoints[y[row]], cutpoints[y[row] + 1]
        return True
    edges = np.empty(cutpoints.size + 2)
    edges[0] = -np.inf
    edges[cutpoints.size + 1] = np.inf
    in_order = True
    for index in range(cutpoints.size):
        edges[index + 1] = cutpoints[index]
        in_order &= cutpoints[index] >= edges[index]
    for row in range(y.size):
        lower[row] = edges[np.uint16(y[row])]
        upper[row] = edges[np.uint16(y[row] + 1)]
    return in_order
