"""Poisson, survival and gamma regression by auxiliary mixtures."""

from collections.abc import Iterable
from typing import Any

from pymc import Model
from pytensor.graph.basic import Variable

from pymc_augment.reading.outcomes import FamilyTable
from pymc_augment.steps.augmented import AugmentedStep
from pymc_augment.steps.tables import SCHEMES


class AuxiliaryMixtureStep(AugmentedStep):
    """Gibbs step for outcomes with log-gamma errors, made exact by a Metropolis correction.

    With a log link it takes Poisson counts, also zero-inflated or behind a hurdle; Weibull and
    Exponential times, also censored; and Gamma amounts, also behind a hurdle. It takes Bernoulli
    and Binomial outcomes under the complementary log-log link.

    The statistic ``correction_accept`` is the correction's acceptance.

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
    scheme : {"last_arrival", "interarrival"}
        The default has at most two latents a row (Frühwirth-Schnatter, Frühwirth, Held and Rue,
        2009). The other has one for every event (Frühwirth-Schnatter and Wagner, 2006).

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
    ...     y = pm.Poisson("y", pm.math.exp(X @ beta), observed=[0, 3, 8])
    ...     idata = pm.sample(step=pma.AuxiliaryMixtureStep([beta]), progressbar=False)
    >>> idata.posterior["beta"].shape[1:]
    (1000, 2)
    """

    name = "auxiliary_mixture"
    _always_reports_correction = True
    _scheme = "last_arrival"

    def __init__(
        self,
        vars: Iterable[Variable] | Variable | None = None,
        *,
        model: Model | None = None,
        rng: Any = None,
        accelerate: bool = True,
        scheme: str = "last_arrival",
    ) -> None:
        if scheme not in SCHEMES:
            raise ValueError(f"scheme is {scheme!r}. Use 'last_arrival' or 'interarrival'.")
        self._scheme = scheme
        super().__init__(vars, model=model, rng=rng, accelerate=accelerate)

    @property
    def families(self) -> FamilyTable:  # type: ignore[override]
        """The family of the chosen scheme."""
        return SCHEMES[self._scheme]
