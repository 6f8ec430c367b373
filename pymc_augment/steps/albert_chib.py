"""Probit and t-link regression."""

from collections.abc import Collection

from pytensor.graph.basic import Variable

from pymc_augment.reading.summing import Reading
from pymc_augment.steps.augmented import AugmentedStep
from pymc_augment.steps.survey import Survey
from pymc_augment.steps.tables import TABLES
from pymc_augment.steps.vectors import probit_vectors


class AlbertChibStep(AugmentedStep):
    """Gibbs step for probit and t-link regression, binary or ordered (Albert and Chib, 1993).

    It also takes the multivariate and the multinomial probit.

    Parameters
    ----------
    vars : list of variables, optional
        Exactly the variables to sample. By default it takes all that it can: coefficients, group
        effects, cut-points, their scales and parameters inside the design. PyMC assigns the rest.
    model : Model, optional
        By default the model on the context stack.
    rng : Generator or int, optional
        Used when the step is called by hand; ``pm.sample`` gives each chain its own.
    accelerate : bool, default True
        False is the textbook sampler, one sweep a draw.

    Raises
    ------
    UnsupportedModelError
        If it cannot sample one of ``vars`` exactly, or can take nothing.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_augment as pma
    >>> X = np.array([[1.0, -1.0], [1.0, 0.5], [1.0, 2.0]])
    >>> with pm.Model():
    ...     beta = pm.Normal("beta", 0, 2, shape=2)
    ...     y = pm.Bernoulli("y", p=pm.math.invprobit(X @ beta), observed=[0, 1, 1])
    ...     idata = pm.sample(step=pma.AlbertChibStep([beta]), progressbar=False)
    >>> idata.posterior["beta"].shape[1:]
    (1000, 2)
    """

    name = "albert_chib"
    families = TABLES["AlbertChibStep"]
    has_vectors = True

    def read_whole(self, survey: Survey, allowed: Collection[Variable]) -> list[Reading]:
        return probit_vectors(survey, allowed)
