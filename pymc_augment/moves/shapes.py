"""Cut-points and dispersions, updated on the exact likelihood with the latents integrated out."""

import numpy as np

from pymc_augment.calls.flow import Calls
from pymc_augment.compiling import Array
from pymc_augment.gaussian.design import dot
from pymc_augment.moves.move import Move, Tuned
from pymc_augment.moves.regression import Regression
from pymc_augment.moves.target import EVALUATIONS

_DIFFERENCE = 1e-5


class ShapeMove(Move):
    """Slice-sample the families' shapes given the coordinates (Cowles, 1996)."""

    def __init__(self, regression: Regression, tuned: Tuned, least: float) -> None:
        super().__init__(regression, tuned)
        self.counts = tuple(count for count in (0, 1 / 32, 1 / 8, 1 / 2, 1, 2, 4) if count >= least)
        self.first_count = max(least, 1 / 2)
        passes = 1 + EVALUATIONS * len(regression.shape_hypers)
        self.work = passes * (200 + regression.equations[0].pass_work())
        shape = len(regression.shape_hypers), regression.hypers.size
        self._directions = tuned.setdefault("directions", np.zeros(shape))

    def bind(self) -> Calls:
        return self.slicing_each(self._directions, self.regression.target(of_coordinates=False))

    def observe(self, refit: bool) -> None:
        if refit:
            self._directions[:] = whitened_directions(self.regression, self.regression.shape_hypers)


def whitened_directions(regression: Regression, hypers: list[int]) -> Array:
    """Return directions among some hyperparameters along which they are about independent.

    The information is the outer product of the rows' scores, plus one for the prior.
    """
    state, base = regression.state.copy(), regression.row_log_likelihoods()
    scores = np.empty((len(hypers), base.size), np.float32)
    for score, hyper in zip(scores, hypers, strict=True):
        regression.hypers[hyper] += _DIFFERENCE
        regression.sync()
        with np.errstate(invalid="ignore", over="ignore"):
            score[:] = (regression.row_log_likelihoods() - base) / _DIFFERENCE
        score[~np.isfinite(score)] = 0.0
        regression.restore(state)
    information = np.eye(len(hypers))
    for a, left in enumerate(scores):
        wide = left.astype(float)
        information[a] += [dot(wide, right.astype(float)) for right in scores]
    values, vectors = np.linalg.eigh(information)
    directions = np.zeros((len(hypers), regression.hypers.size))
    directions[:, hypers] = (vectors / np.sqrt(np.maximum(values, 1.0))) @ vectors.T
    return 3 * directions
