"""Continuous outcomes that are normal given a latent."""

from collections.abc import Collection

from pytensor.graph.basic import Variable

from pymc_augment.reading.summing import Reading
from pymc_augment.steps.augmented import AugmentedStep
from pymc_augment.steps.survey import Survey
from pymc_augment.steps.tables import TABLES
from pymc_augment.steps.vectors import normal_vectors


class ScaleMixtureStep(AugmentedStep):
    """Gibbs step for linear, robust, quantile and censored regression.

    It takes Normal, LogNormal, StudentT, Cauchy, Laplace and AsymmetricLaplace outcomes, plain or
    censored, and the log-normal hurdle. The scale may be known, sampled, or a regression of its
    own on the log scale. It also takes ``MvNormal`` and ``MvStudentT`` outcomes, and factor models.

    Parameters
    ----------
    vars : list of variables, optional
        Exactly the variables to sample. By default it takes all that it can: coefficients, group
        effects, scales, ``nu`` and parameters inside the design. PyMC assigns the rest.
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
    >>> X = np.array([[1.0, -1.0], [1.0, 0.5], [1.0, 2.0], [1.0, 3.0]])
    >>> with pm.Model():
    ...     beta, sigma = pm.Normal("beta", 0, 2, shape=2), pm.HalfNormal("sigma")
    ...     y = pm.StudentT("y", nu=4, mu=X @ beta, sigma=sigma, observed=[-0.8, 0.9, 2.1, 9.0])
    ...     idata = pm.sample(step=pma.ScaleMixtureStep([beta, sigma]), progressbar=False)
    >>> idata.posterior["beta"].shape[1:]
    (1000, 2)
    """

    name = "scale_mixture"
    families = TABLES["ScaleMixtureStep"]
    has_vectors = True

    def read_whole(self, survey: Survey, allowed: Collection[Variable]) -> list[Reading]:
        return normal_vectors(survey, allowed)
