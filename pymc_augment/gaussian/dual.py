"""Draw more coordinates than there are rows, at a cost linear in their number.

With the columns scaled to unit priors and the rows to unit curvature, as ``F``, everything follows
from the rows x rows matrix ``M = I + F'F`` (Bhattacharya, Chakraborty and Mallick, 2016).
"""

import numpy as np
from scipy import linalg

from pymc_augment.compiling import Array
from pymc_augment.costs import CHOLESKY, DESIGN_ENTRY, GRAM_ENTRY, PYTHON_CALL
from pymc_augment.gaussian.loadings import Buffers
from pymc_augment.gaussian.rounding import LEAST_PIVOT
from pymc_augment.gaussian.scan import CENTRE, GAIN, PLACE
from pymc_augment.gaussian.shrunk import ShrunkColumns
from pymc_augment.tape.tape import ZERO
from pymc_augment.variates.normal import fill_normal

_FAINT = 1e-10  # Of the largest curvature. Such a row's slope is not divided by its own.


class Dual:
    """The joint conditional of some shrunk columns and their companions.

    ``precision`` and ``score`` are the rows' curvature, and their slope at the state of `start`.
    """

    def __init__(
        self, columns: ShrunkColumns, buffers: Buffers, precision: Array, score: Array
    ) -> None:
        self._bank, self._companions, self._buffers = columns.bank, columns.companions, buffers
        self._precision, self._score = precision, score
        count, rows = columns.bank.matrix.shape
        self.gram_work = GRAM_ENTRY * count * rows**2 + 8 * DESIGN_ENTRY * count * rows
        self.work = 20 * PYTHON_CALL + CHOLESKY * rows**3 + 6 * DESIGN_ENTRY * count * rows

    def start(self) -> None:
        """Take the columns' effects out of the rows' slope."""
        registers, state, _ = self._buffers
        eta = sum(
            (registers[table[GAIN]] * state[table[PLACE]] + registers[table[CENTRE]]) @ matrix
            for matrix, table, _ in (self._bank, self._companions)
        )
        self._slope, self._root = self._score + self._precision * eta, np.sqrt(self._precision)
        self._is_faint = self._precision <= _FAINT * self._precision.max()
        self._seen: tuple[Array, Array] | None = None

    def _gram(self, spread: Array) -> Array:
        """Return ``F'F``. A global scale often changes it only by a factor."""
        if self._seen is not None and (largest := np.abs(self._seen[0]).argmax()) >= 0:
            factor = spread[largest] / self._seen[0][largest]
            if np.allclose(spread, factor * self._seen[0], rtol=1e-13, atol=0):
                return factor**2 * self._seen[1]
        used = np.flatnonzero(spread)
        scaled = self._bank.matrix[used if used.size < spread.size else ...] * spread[used, None]
        self._seen = spread, scaled.T @ scaled * self._root * self._root[:, None]
        return self._seen[1]

    def evidence(self) -> float:
        """Return the log likelihood with all the coordinates integrated out, up to a constant.

        It is NaN if the factor has failed.
        """
        with np.errstate(all="ignore"):
            try:
                self._last_evidence = self._evidence()
            except linalg.LinAlgError:
                self._last_evidence = np.nan
        return self._last_evidence

    def _evidence(self) -> float:
        (registers, _, prior), (matrix, table, _), root = self._buffers, self._bank, self._root
        self._spread = spread = registers[table[GAIN]] / np.sqrt(prior[table[PLACE]])
        slope, total, centres = self._slope, 0.0, registers[table[CENTRE]]
        if has_centres := (table[CENTRE] != ZERO).any():
            centre = centres @ matrix
            total, slope = (
                centre @ (slope - self._precision * centre / 2),
                slope - self._precision * centre,
            )
        faint, self._pull = np.where(self._is_faint, slope, 0.0), np.zeros(spread.size)
        target = np.where(self._is_faint, 0.0, slope / root)
        total += target @ target / 2 if has_centres else 0.0
        if faint.any():  # A slope with no curvature shifts the prior's mean.
            self._pull = spread * (matrix @ faint)
            target -= root * (spread * self._pull @ matrix)
        self._lower = _cholesky(self._gram(spread) + np.eye(root.size))
        others, own, _ = self._companions
        others = registers[own[GAIN], None] * others
        self._whitened = self._solve(np.vstack([others * root, target]).T)
        across, rest = self._whitened[:, :-1], self._whitened[:, -1]
        self._small = _cholesky(across.T @ across + np.diag(prior[own[PLACE]]))
        self._mean = np.linalg.solve(self._small, rest @ across + others @ faint)
        total += (self._pull @ self._pull + self._mean @ self._mean - rest @ rest) / 2
        return float(total - np.log(np.r_[np.diag(self._lower), np.diag(self._small)]).sum())

    def _solve(self, values: Array, transposed: bool = False) -> Array:
        return linalg.solve_triangular(
            self._lower, values, int(transposed), True, False, False, False
        )

    def draw(self, stream: Array) -> None:
        """Draw the coordinates, as of the last `evidence`."""
        if not np.isfinite(self._last_evidence):
            return
        (_, state, prior), (matrix, table, _) = self._buffers, self._bank
        sizes = np.cumsum([self._mean.size, *matrix.shape])
        fill_normal(stream, noise := np.empty(sizes[-1]))
        for_others, for_columns, for_rows = np.split(noise, sizes[:-1])
        others = np.linalg.solve(self._small.T, self._mean + for_others)
        guess = self._root * (self._spread * for_columns @ matrix) + for_rows
        gap = self._solve(self._whitened @ np.r_[-others, 1.0] - self._solve(guess), True)
        unit = self._pull + for_columns + self._spread * (matrix @ (self._root * gap))
        state[table[PLACE]] = unit / np.sqrt(prior[table[PLACE]])
        state[self._companions.table[PLACE]] = others


def _cholesky(matrix: Array) -> Array:
    """Return the lower factor, or raise `LinAlgError` if it has failed."""
    least = LEAST_PIVOT * np.diag(matrix)
    lower = linalg.cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)
    if not (np.diag(lower) ** 2 > least).all():
        raise linalg.LinAlgError("A pivot is lost in rounding.")
    return lower
