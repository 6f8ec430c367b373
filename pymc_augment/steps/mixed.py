"""Likelihoods of different steps' families that share coefficients, effects or their scales."""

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
    graph, groups = survey.graph, list[tuple[set[Variable], list[Likelihood]]]()
    for found in survey.likelihoods.values():
        if isinstance(found, Likelihood):
            behind, waiting = set(), [*graph.depends(*found.graphs), found.rv]
            while waiting:
                if (rv := waiting.pop()) not in behind and rv in graph.values:
                    behind.add(rv)
                    waiting += graph.depends(graph.terms[rv])
            met = [group for group in groups if group[0] & behind]
            joined = (
                behind.union(*(v for v, _ in met)),
                [found, *(f for _, likelihoods in met for f in likelihoods)],
            )
            groups = [*(group for group in groups if not group[0] & behind), joined]
    return {
        rv
        for variables, every in groups
        if not any(all(accepts(table, found) for found in every) for table in TABLES.values())
        for rv in variables
    }
