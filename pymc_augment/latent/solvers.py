"""Three factorisations of the posterior's curvature (Margossian's thesis, algorithm 5.5).

K is the prior covariance, and the diagonal W is minus the likelihood's second derivative. Each
solver factors a matrix B with the determinant of I + KW, and never inverts K or W.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy import linalg

from pymc_augment.compiling import Array


class Solver(ABC):
    """Systems in I + WK, for one K and the W last given to `factor`."""

    def __init__(self, covariance: Array) -> None:
        self.covariance = covariance

    @abstractmethod
    def factor(self, curvature: Array) -> float:
        """Factor B for W = diag(curvature), and return log |B|."""

    @abstractmethod
    def solve(self, columns: Array) -> Array:
        """Return (I + WK)⁻¹ times a matrix."""


def _plus_identity(matrix: Array) -> Array:
    matrix[np.diag_indices_from(matrix)] += 1
    return matrix


def _cholesky(matrix: Array) -> tuple[Array, float]:
    """Overwrite a symmetric matrix with its lower factor; return that and its log determinant."""
    lower = linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    return lower, 2 * float(np.log(lower.diagonal()).sum())


class SqrtW(Solver):
    """B = I + W½ K W½, for W ≥ 0."""

    def factor(self, curvature: Array) -> float:
        if (curvature < 0).any():
            raise ValueError(
                "solver='sqrt_w' needs W >= 0, but W is negative at the mode for "
                f"{np.count_nonzero(curvature < 0)} of the points. Use solver='lu', or 'sqrt_k' "
                "if K is positive definite."
            )
        self.root = np.sqrt(curvature)[:, None]
        self.lower, log_determinant = _cholesky(
            _plus_identity(self.root * self.covariance * self.root.T)
        )
        return log_determinant

    def solve(self, columns: Array) -> Array:
        # The inverse is both I - W½ B⁻¹ W½ K, which cancels where W is huge, and W½ B⁻¹ W⁻½,
        # which fails where W is zero. Each row goes through the form that suits it.
        strong = self.root**2 * self.covariance.diagonal()[:, None] > 1
        weak_part = np.where(strong, 0, columns)
        inner = (columns - weak_part) / np.where(strong, self.root, 1)
        inner -= self.root * (self.covariance @ weak_part)
        inner = linalg.cho_solve((self.lower, True), inner, check_finite=False)
        return weak_part + self.root * inner


class SqrtK(Solver):
    """B = I + SᵀWS, for a positive definite K = SSᵀ."""

    def __init__(self, covariance: Array) -> None:
        super().__init__(covariance)
        try:
            self.root, _ = _cholesky(covariance.copy())
        except linalg.LinAlgError:
            raise ValueError(
                "solver='sqrt_k' needs a positive definite K, but K is singular to rounding, as "
                "with repeated or close inputs. Use solver='sqrt_w', or 'lu' for the t-link."
            ) from None

    def factor(self, curvature: Array) -> float:
        self.lower, log_determinant = _cholesky(
            _plus_identity((self.root.T * curvature) @ self.root)
        )
        return log_determinant

    def solve(self, columns: Array) -> Array:
        # S⁻ᵀ B⁻¹ Sᵀ, because the equal I - W S B⁻¹ Sᵀ cancels where W is huge.
        inner = linalg.cho_solve((self.lower, True), self.root.T @ columns, check_finite=False)
        return linalg.solve_triangular(self.root, inner, trans="T", lower=True, check_finite=False)


class LU(Solver):
    """B = I + KW, for any W and K."""

    def factor(self, curvature: Array) -> float:
        matrix = _plus_identity(curvature[:, None] * self.covariance).T
        packed, pivots, failure = linalg.lapack.dgetrf(matrix, overwrite_a=True)
        if failure:
            raise linalg.LinAlgError("I + KW is singular to rounding")
        self.factors = packed, pivots
        return float(np.log(np.abs(packed.diagonal())).sum())

    def solve(self, columns: Array) -> Array:
        return linalg.lu_solve(self.factors, columns, trans=1, check_finite=False)


SOLVERS: dict[str, type[Solver]] = {"sqrt_w": SqrtW, "sqrt_k": SqrtK, "lu": LU}
