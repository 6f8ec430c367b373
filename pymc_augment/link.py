"""The inverse link that PyMC lacks."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable


def t_link(eta: Any, nu: Any) -> TensorVariable:
    """Return the standard Student-t CDF of a predictor, a probability robust to outliers.

    Parameters
    ----------
    eta : tensor_like
        The predictor.
    nu : float or scalar variable
        The degrees of freedom. With 8, coefficients are about 0.634 times a logit's.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_augment as pma
    >>> with pm.Model():
    ...     alpha = pm.Normal("alpha")
    ...     y = pm.Bernoulli("y", p=pma.t_link(alpha, nu=8), observed=[1, 0, 1])
    """
    return pt.exp(pm.logcdf(pm.StudentT.dist(nu=nu, mu=0, sigma=1), eta))
