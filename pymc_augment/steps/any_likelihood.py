"""A regression under a likelihood that has no augmentation."""

from collections.abc import Collection

from pytensor.graph.basic import Variable

from pymc_augment.reading.outcomes import Likelihood, accepts
from pymc_augment.reading.rows.likelihood import TABLE
from pymc_augment.reading.selection import Selection
from pymc_augment.steps.augmented import AugmentedStep
from pymc_augment.steps.mixed import MixedFamilyStep, connected
from pymc_augment.steps.survey import Survey


class RegressionStep(AugmentedStep):
    """Step for a regression under any likelihood whose rows are independent.

    It reads the model's own ``logp`` for a row, so it needs no rule for the distribution or the
    link. A row may have up to twelve predictors, and any shared parameters. Gaussian fits propose,
    and the exact density accepts or rejects.

    Parameters
    ----------
    vars : list of variables, optional
        Exactly the variables to sample. By default it takes all that it can: coefficients, group
        effects, scales, shapes and parameters inside the design. PyMC assigns the rest.
    model : Model, optional
        By default the model on the context stack.
    rng : Generator or int, optional
        Used when the step is called by hand; ``pm.sample`` gives each chain its own.
    accelerate : bool, default True
        False keeps only the moves without which some variable would be stuck.

    Raises
    ------
    UnsupportedModelError
        If it cannot sample one of ``vars`` exactly or can take nothing, or if an outcome is outside
        its distribution's support.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_augment as pma
    >>> x = np.array([-1.0, 0.5, 2.0, 3.0])
    >>> with pm.Model():
    ...     mean = pm.math.sigmoid(pm.Normal("a") + pm.Normal("b") * x)
    ...     y = pm.Beta("y", mu=mean, nu=pm.Gamma("nu", 4, 0.2), observed=[0.2, 0.5, 0.7, 0.9])
    ...     idata = pm.sample(step=pma.RegressionStep(), progressbar=False)
    >>> idata.posterior["b"].shape[1:]
    (1000,)
    """

    name = "regression"
    families = TABLE

    def select(self, survey: Survey, allowed: Collection[Variable], accelerate: bool) -> Selection:
        return Selection(survey.graph, survey.rows, TABLE, set(allowed), survey.point, accelerate)

    def candidates(self, survey: Survey) -> set[Variable]:
        """Return the variables of each connected set in which only this step reads a likelihood."""
        graph = survey.graph

        def has_augmentation(owner: Variable) -> bool:
            found = survey.likelihoods.get(owner)
            return isinstance(found, Likelihood) and accepts(MixedFamilyStep.families, found)

        if all(owner in graph.values or has_augmentation(owner) for owner in graph.terms):
            return set()
        read = [found for found in survey.rows.values() if isinstance(found, Likelihood)]
        return {
            rv
            for variables, every in connected(survey, read)
            if not all(has_augmentation(found.rv) for found in every)
            for rv in variables
        }

    def why_not(self, survey: Survey, rv: Variable) -> str:
        return survey.not_by_rows(rv) or survey.unreached(rv)
