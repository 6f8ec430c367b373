"""The conditional draw of the coefficients that share a dense design.

The design's columns are multiplied by *effects* ``e = T x + e0``. Here ``x`` are *coordinates* with
independent zero-mean priors of precision ``p``, and ``T`` and ``e0`` carry the prior's scale and
mean. A log likelihood ``b'e - e'Ge / 2`` makes ``x`` normal with precision
``Q = diag(p) + T'GT = LL'``, and ``L'x`` has mean ``y = L^-1 T'(b - G e0)`` and unit covariance.
"""

from functools import partial

import numpy as np

from pymc_augment.calls.flow import OFF, Arrays, Call, Calls, clearing
from pymc_augment.compiling import Array
from pymc_augment.gaussian import triangular
from pymc_augment.gaussian.anchored import Mode
from pymc_augment.gaussian.loadings import CONSTANT, Buffers, Loadings, apply_loadings
from pymc_augment.variates.normal import fill_normal

_LAPACK_FROM = 96


class DenseBlock:
    """The coordinates behind a dense design, and the work space to draw them.

    Its calls read the `Buffers` that it is given, and draw into their ``state``.

    Attributes
    ----------
    refresh : callable
        Writes the current effects to `effects`, as one row.
    root : ndarray
        ``L``, with a last row and column of work space.
    """

    def __init__(self, loadings: Loadings, columns: int, buffers: Buffers) -> None:
        registers, state, precision = buffers
        self.loadings = loadings
        linear = loadings.coordinate != CONSTANT
        self.coordinates = np.unique(loadings.coordinate[linear])
        size = self.coordinates.size
        # The constant is numbered last, so that e0 is the last column of T.
        local = np.where(linear, np.searchsorted(self.coordinates, loadings.coordinate), size)
        entries = np.rec.fromarrays(loadings._replace(coordinate=local), triangular.ENTRY)
        self._map = np.asarray(entries), registers
        self._prior = precision, self.coordinates
        self.effects = np.empty((1, columns))
        rows = registers[None], state[None], self.effects
        self.refresh = partial(apply_loadings, tuple(loadings), *rows)
        self._halves = np.empty((size + 1, columns)), np.empty((columns, size + 1))
        self.root, self._mean = np.zeros((size + 1, size + 1)), np.empty(size + 1)
        self._least = np.empty(size + 1)
        self._solved = self.root, self._mean, self.coordinates, state

    def factorizing(self, gram: Array, whole: Array | None = None) -> Calls:
        """Return calls that factor ``Q``, for all the calls below.

        ``whole`` is ``G`` before a factor was integrated out of it, and says how it was rounded.
        """
        whole = gram if whole is None else whole
        calls: list[Call] = [
            partial(triangular.whiten, self._map, gram, self._prior, self._halves, self.root),
            partial(triangular.find_least_pivots, self._map, whole, self._least),
        ]
        if self.coordinates.size >= _LAPACK_FROM:
            return [*calls, self._factorize_large]
        return [*calls, partial(triangular.cholesky, self.root, self._least)]

    def _factorize_large(self) -> None:
        try:  # Unlike SciPy's, NumPy's lets other chains' threads run meanwhile.
            self.root[:-1, :-1] = np.linalg.cholesky(self.root[:-1, :-1])
        except np.linalg.LinAlgError:
            self.root[0, 0] = np.nan
        if not (np.diag(self.root) > np.sqrt(np.abs(self._least)))[:-1].all():
            self.root[0, 0] = np.nan

    def log_volume(self) -> Call:
        """Return a call that gives ``-log|L|``."""
        return partial(triangular.log_volume, self.root)

    def mode(self, gram: Array, scores: Array) -> Mode:
        """Return the way to the conditional mode, as of the last `factorizing`."""
        zeros = np.empty(self.coordinates.size)
        return Mode(
            self.coordinates,
            placing=[clearing(zeros), self.placing(scores, zeros), self.refresh],
            terms=[self.log_volume()],
            scores=scores.reshape(-1, 1),
            curvature=gram.reshape(*gram.shape, 1),
            effects=self.effects.reshape(-1, 1),
        )

    def evidence(self, scores: Array) -> Call:
        """Return a call that gives the log likelihood with the coordinates integrated out."""
        return partial(triangular.log_evidence, self._map, scores, self.root, self._mean)

    def standardising(self, deviates: Array) -> Call:
        """Return a call that writes ``L'x - y``, as of the last `evidence`."""
        return partial(triangular.standardise, *self._solved, deviates)

    def placing(self, scores: Array, deviates: Array, correlation: Array = OFF) -> Call:
        """Return a call that undoes `standardising`, and overwrites the deviates."""
        return partial(triangular.draw, self._map, scores, self._solved, deviates, correlation)

    def drawing(self, scores: Array, correlation: Array, stream: Array) -> Calls:
        """Return calls that draw the coordinates, with a cell's correlation to the old ones."""
        noise = np.empty(self.coordinates.size)
        return [partial(fill_normal, stream, noise), self.placing(scores, noise, correlation)]

    def mapping(self, quadratic: Arrays, batch: Arrays, forwards: bool) -> Call:
        """Return a call that places, or else standardises, many states under their own registers.

        ``quadratic`` is ``G`` and ``b``. ``batch`` has a row for each state in each of its
        registers, deviates, states and ``log|L|``; the call also writes the last.
        """
        inputs = self._map[0], quadratic, self._prior, batch, int(forwards)
        return partial(triangular.map_each, *inputs, (*self._halves, self.root, self._mean))
