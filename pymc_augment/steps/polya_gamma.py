"""Logit and negative binomial regression by Pólya-Gamma augmentation."""

from collections.abc import Collection

from pytensor.graph.basic import Variable

from pymc_augment.reading.summing import Reading, connected_sets
from pymc_augment.steps.augmented import AugmentedStep
from pymc_augment.steps.survey import Survey
from pymc_augment.steps.tables import TABLES
from pymc_augment.steps.vectors import has_choices, mixed_logits


class PolyaGammaStep(AugmentedStep):
    """Gibbs step for logit and negative binomial regression (Polson, Scott and Windle, 2013).

    It takes Bernoulli, Binomial, Categorical, Multinomial and NegativeBinomial outcomes, the last
    one's ``alpha``, and their zero-inflated and hurdle forms.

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
    ...     y = pm.Binomial("y", n=10, logit_p=X @ beta, observed=[2, 6, 9])
    ...     idata = pm.sample(step=pma.PolyaGammaStep([beta]), progressbar=False)
    >>> idata.posterior["beta"].shape[1:]
    (1000, 2)
    """

    name = "polya_gamma"
    families = TABLES["PolyaGammaStep"]
    has_vectors = True

    def read_whole(self, survey: Survey, allowed: Collection[Variable]) -> list[Reading]:
        """Read the mixed logits of which a regression would leave a part."""
        found = []
        for variables in connected_sets(survey.graph, allowed):
            if has_choices(survey, variables) and self.select(survey, variables, True).reasons:
                found += mixed_logits(survey, variables)
        return found
