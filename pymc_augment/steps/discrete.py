"""Labels, hidden chains and other discrete unknowns."""

from contextlib import suppress

import numpy as np
from pytensor.graph.basic import Variable

from pymc_augment.blocks.summed.proposals import MOST_ENTRIES
from pymc_augment.reading.dependence import is_discrete
from pymc_augment.reading.evaluate import kind
from pymc_augment.reading.labels.read import read_labels
from pymc_augment.reading.outcomes import Likelihood
from pymc_augment.reading.priors.distributions import distribution
from pymc_augment.reading.summing import Reading, connected_sets
from pymc_augment.steps.summing import SummingStep
from pymc_augment.steps.survey import Survey
from pymc_augment.tape.reverse.ledger import CannotRecord

_MOST_ONE_BY_ONE = 8  # Entries of a variable.
MIXTURES = "MixtureRV", "MarginalMixtureRV"


class DiscreteStep(SummingStep):
    """Step for discrete unknowns, and for the parameters of a model that has them or a mixture.

    It takes labels, latent presences, hidden Markov chains, change points and counts. The
    parameters move with those summed out, by fitted proposals and by NUTS. The discrete variables
    are then drawn together from their exact conditional.

    Parameters
    ----------
    vars : list of variables, optional
        Exactly the variables to sample. By default it takes all the discrete ones that it can, and
        every continuous one that is connected to those or to a ``pm.Mixture``.
    model : Model, optional
        By default the model on the context stack.
    rng : Generator or int, optional
        Used when the step is called by hand; ``pm.sample`` gives each chain its own.
    accelerate : bool, default True
        False moves the parameters by NUTS alone.

    Raises
    ------
    UnsupportedModelError
        If it cannot sample one of ``vars`` exactly or can take nothing, or if a component's scale
        collapses onto tied outcomes.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_augment as pma
    >>> counts = np.array([5, 4, 6, 5, 0, 1, 0, 0])
    >>> with pm.Model():
    ...     last = pm.DiscreteUniform("last", 0, 7)
    ...     rates = pm.Exponential("rates", 0.5, shape=2)
    ...     y = pm.Poisson("y", rates[1 * (np.arange(8) > last)], observed=counts)
    ...     idata = pm.sample(step=pma.DiscreteStep(), progressbar=False)
    >>> int(idata.posterior["last"].median())
    3
    """

    name = "discrete"

    def read(
        self, survey: Survey, variables: list[Variable], reasons: dict[Variable, str]
    ) -> list[list[Reading]]:
        graph, point = survey.graph, survey.point
        labels = [rv for rv in variables if is_discrete(rv)]
        parameters = [rv for rv in variables if not is_discrete(rv)]
        if not labels and not has_mixture(survey, variables):
            return []
        try:
            return [[read_labels(graph, labels, parameters, point)]]
        except CannotRecord as error:
            why = f"it cannot move with the discrete variables summed out, since {error}"
            reasons |= dict.fromkeys(parameters, why)
        found = []
        for together in connected_sets(graph, labels):
            if len(together) > 1 and parameters:
                with suppress(CannotRecord):
                    found.append([read_labels(graph, together, [], point)])
                    continue
            for rv in together:
                try:
                    found.append(_alone(survey, rv))
                except CannotRecord as error:
                    reasons[rv] = f"it is discrete, and {error}"
        return found

    def candidates(self, survey: Survey) -> set[Variable]:
        """Return the connected sets that hold what no regression's block would take as well.

        Those take indicators and missing outcomes, and a large mixture by its rows.
        """
        graph, found = survey.graph, set[Variable]()
        parents = set().union(*(graph.depends(t) - {owner} for owner, t in graph.terms.items()))
        for variables in connected_sets(graph, graph.free):
            labels = [rv for rv in variables if is_discrete(rv) and rv in parents]
            size = sum(np.size(survey.point[name]) for name in graph.names(variables))
            if any(distribution(rv) != "BernoulliRV" for rv in labels) or (
                size <= MOST_ENTRIES and has_mixture(survey, variables)
            ):
                found.update(variables)
        return found

    def why_not(self, survey: Survey, rv: Variable) -> str:
        return "it shares no term with a mixture, or with a discrete variable that the step takes"


def _alone(survey: Survey, rv: Variable) -> list[Reading]:
    """Read one variable given all others: whole, or failing that an entry at a time."""
    graph, point = survey.graph, survey.point
    try:
        return [read_labels(graph, [rv], [], point)]
    except CannotRecord:
        size = np.size(point[graph.values[rv].name])
        # The entries of a multinomial, which has a fixed sum, could not move one by one.
        if not 1 < size <= _MOST_ONE_BY_ONE or getattr(rv.owner.op, "ndim_supp", None):
            raise
    return [read_labels(graph, [rv], [], point, entry) for entry in range(size)]


def has_mixture(survey: Survey, variables: list[Variable]) -> bool:
    """Say whether some variables are behind an observed mixture that no family reads."""
    graph = survey.graph
    return any(
        kind(rv.owner) in MIXTURES
        and not graph.depends(graph.terms[rv]).isdisjoint(variables)
        and not isinstance(survey.likelihoods.get(rv), Likelihood)
        for rv in graph.observed
    )
