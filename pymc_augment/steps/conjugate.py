"""Beta, Gamma and Dirichlet variables whose conditionals are of their own kind."""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np
from pytensor.graph.basic import Variable

from pymc_augment.reading.conjugacy import PRIORS, Conditional, conditional, read_conjugates
from pymc_augment.reading.dependence import is_discrete
from pymc_augment.reading.graph import Values
from pymc_augment.reading.priors.distributions import distribution
from pymc_augment.reading.summing import Reading, connected_sets
from pymc_augment.steps.summing import SummingStep
from pymc_augment.steps.survey import Survey
from pymc_augment.tape.reverse.ledger import CannotRecord


class ConjugateStep(SummingStep):
    """Step for Beta, Gamma and Dirichlet variables under counts, and for the parameters above them.

    Those parameters move with the conjugate variables integrated out, by fitted proposals and by
    NUTS. The conjugate ones are then drawn from their exact conditionals. A ``Uniform(0, 1)`` is a
    Beta, and an ``Exponential`` a Gamma.

    Parameters
    ----------
    vars : list of variables, optional
        Exactly the variables to sample. By default it takes the conjugate ones, and every
        continuous one that is connected to them.
    model : Model, optional
        By default the model on the context stack.
    rng : Generator or int, optional
        Used when the step is called by hand; ``pm.sample`` gives each chain its own.
    accelerate : bool, default True
        False moves the parameters by NUTS alone.

    Raises
    ------
    UnsupportedModelError
        If it cannot sample one of ``vars`` exactly, or can take nothing.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_augment as pma
    >>> with pm.Model():
    ...     mean, size = pm.Beta("mean", 2, 2), pm.Gamma("size", 2, 0.1)
    ...     rate = pm.Beta("rate", mean * size, (1 - mean) * size, shape=4)
    ...     y = pm.Binomial("y", [10, 12, 8, 20], rate, observed=[3, 5, 0, 9])
    ...     idata = pm.sample(step=pma.ConjugateStep(), progressbar=False)
    >>> idata.posterior["rate"].shape[1:]
    (1000, 4)
    """

    name = "conjugate"

    def read(
        self, survey: Survey, variables: list[Variable], reasons: dict[Variable, str]
    ) -> list[list[Reading]]:
        graph, point = survey.graph, survey.point
        values, found = Values(graph, point), list[Conditional]()
        for rv in variables:
            try:
                found.append(conditional(rv, values))
            except CannotRecord as error:
                reasons[rv] = str(error)
        # The largest go first, since of two that are tied only one can be integrated out.
        found.sort(key=lambda each: -each.law.parameters)
        apart: list[Conditional] = []
        for each in found:
            pairs = ((one, other) for kept in apart for one, other in ((each, kept), (kept, each)))
            if not any(one.rv in graph.depends(other.parameters) for one, other in pairs):
                apart.append(each)
        hidden = {each.rv for each in apart}
        parameters = [rv for rv in variables if rv not in hidden and not is_discrete(rv)]
        if apart:
            with suppress(CannotRecord):
                return [[read_conjugates(graph, apart, parameters, point)]]
        readings = []
        for each in found:
            try:
                readings.append([read_conjugates(graph, [each], [], point)])
            except CannotRecord as error:
                reasons[each.rv] = str(error)
        return readings

    def candidates(self, survey: Survey) -> set[Variable]:
        """Return the connected sets of continuous variables that are mostly conjugate.

        Among the others there must be no centred hierarchy, which the regressions' moves do better.
        """
        graph, values, found = survey.graph, Values(survey.graph, survey.point), set[Variable]()

        def size(variables: Iterable[Variable]) -> int:
            return sum(np.size(survey.point[name]) for name in graph.names(variables))

        def is_conjugate(rv: Variable) -> bool:
            with suppress(CannotRecord):
                return bool(conditional(rv, values))
            return False

        for variables in connected_sets(graph, graph.free):
            of_a_kind = [rv for rv in variables if distribution(rv) in PRIORS]
            if any(map(is_discrete, variables)) or 2 * size(of_a_kind) <= size(variables):
                continue
            others = [rv for rv in variables if rv not in of_a_kind or not is_conjugate(rv)]
            is_nested = any(
                size([rv]) > 1 and graph.depends(graph.terms[rv]) - {rv} for rv in others
            )
            if 2 * size(others) < size(variables) and not is_nested:
                found.update(variables)
        return found
