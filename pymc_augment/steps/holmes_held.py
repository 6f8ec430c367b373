"""Logit regression by Kolmogorov-Smirnov mixing."""

from pymc_augment.steps.augmented import AugmentedStep
from pymc_augment.steps.tables import TABLES


class HolmesHeldStep(AugmentedStep):
    """Gibbs step for binary, ordered and multinomial logit regression (Holmes and Held, 2006).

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
    ...     y = pm.OrderedLogistic("y", X @ beta, [-1.0, 1.0], observed=[0, 2, 1])
    ...     idata = pm.sample(step=pma.HolmesHeldStep([beta]), progressbar=False)
    >>> idata.posterior["beta"].shape[1:]
    (1000, 2)
    """

    name = "holmes_held"
    families = TABLES["HolmesHeldStep"]
