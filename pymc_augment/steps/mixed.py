"""Likelihoods of different steps' families that share coefficients, effects or their scales."""

from collections.abc import Iterable

from pytensor.graph.basic import Variable

from pymc_augment.reading.outcomes import Likelihood, accepts
from pymc_augment.steps.augmented import AugmentedStep
from pymc_augment.steps.survey import Survey
from pymc_augment.steps.tables import TABLES


class MixedFamilyStep(AugmentedStep):
    """Draws each likelihood's latents as its own step would, and then the blocks from them all."""

    name = "mixed_family"
    families = {key: make for table in reversed(TABLES.values()) for key, make in table.items()}
    _always_reports_correction = True

    def candidates(self, survey: Survey) -> set[Variable]:
        return mixed_variables(survey)


def mixed_variables(survey: Survey) -> set[Variable]:
    """Return the variables of each connected set of likelihoods that no other step takes whole."""
    read = (found for found in survey.likelihoods.values() if isinstance(found, Likelihood))
    return {
        rv
        for variables, every in connected(survey, read)
        if not any(all(accepts(table, found) for found in every) for table in TABLES.values())
        for rv in variables
    }


def connected(
    survey: Survey, likelihoods: Iterable[Likelihood]
) -> list[tuple[set[Variable], list[Likelihood]]]:
    """Return the sets of likelihoods that share variables, each with the variables behind it."""
    graph, groups = survey.graph, list[tuple[set[Variable], list[Likelihood]]]()
    for found in likelihoods:
        behind, waiting = set(), [*graph.depends(*found.graphs), found.rv]
        while waiting:
            if (rv := waiting.pop()) not in behind and rv in graph.values:
                behind.add(rv)
                waiting += graph.depends(graph.terms[rv])
        met = [group for group in groups if group[0] & behind]
        variables = behind.union(*(of_group for of_group, _ in met))
        members = [found, *(other for _, others in met for other in others)]
        groups = [*(group for group in groups if not group[0] & behind), (variables, members)]
    return groups
