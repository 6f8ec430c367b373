"""Give `CompiledNUTS` what the Gibbs steps leave, wherever the whole chain can then be compiled."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm

from pymc_augment.blocks.regression.posterior.roles import Role
from pymc_augment.chain.turn import Draws
from pymc_augment.compiling import Array
from pymc_augment.driver.chains import fit_one_chain
from pymc_augment.gaussian.threads import serial_blas
from pymc_augment.reading.dependence import is_discrete
from pymc_augment.steps.binding import Binding
from pymc_augment.steps.nuts import CompiledNUTS
from pymc_augment.steps.regression import RegressionBinding
from pymc_augment.steps.step import share_of
from pymc_augment.steps.survey import Survey

_FEW_NUMBERS = 50
_MOST_WITHOUT_GRADIENTS = 16


class _Substitute(CompiledNUTS):
    """It reports zeros for the statistics of steps that it replaces, since programs read them."""

    idle: dict[str, type]

    def statistic_types(self) -> dict[str, type]:
        return super().statistic_types() | self.idle

    def statistics(self, runs: Sequence[Draws], tallies: Array) -> dict[str, Array]:
        count = len(runs[0].derived)
        zeros: dict[str, Array] = {name: np.zeros(count, kind) for name, kind in self.idle.items()}
        return super().statistics(runs, tallies) | zeros


def with_gradients(model: pm.Model, steps: list[Any], may_replace: bool) -> list[Any]:
    """Return steps that take the whole model, or else the same steps.

    With ``may_replace``, NUTS also takes over any step whose blocks all do better in its path.
    """
    shares = [share for share in map(share_of, steps) if share is not None]
    if not steps or len(shares) < len(steps):
        return steps
    taken = {value for step in steps for value in step.vars}
    left_names = {value.name for value in model.value_vars if value not in taken}
    kept = shares
    if may_replace:
        kept = [s for s in shares if not all(_belongs_in_path(b, left_names) for b in s.bindings)]
    if not left_names and len(kept) == len(shares):
        return steps
    survey = Survey(shares[0].source)
    bindings = [binding for share in kept for binding in share.bindings]
    by_gibbs = {name for binding in bindings for name in binding.writes}
    left = {rv for rv, value in survey.graph.values.items() if value.name not in by_gibbs}
    nuts = _Substitute.__new__(_Substitute)
    reported = {name for share in kept for name in share.step.statistic_types()}
    types = (share.step.statistic_types().items() for share in shares)
    nuts.idle = {name: kind for own in types for name, kind in own if name not in reported}
    with serial_blas():
        offer = nuts.offer(survey, left, accelerate=True)
        if offer.taken != left or not fit_one_chain([*bindings, *offer.bindings]):
            return steps
        nuts.adopt(survey, offer.bindings, rng=None, accelerate=True)
    return [*(share.step for share in kept), nuts]


def _belongs_in_path(binding: Binding, left_names: set[str]) -> bool:
    if not isinstance(binding, RegressionBinding):
        return False
    regression, graph = binding.block.regression, binding.graph
    # Without a gradient, one proposal for so many correlated numbers is all but never accepted.
    if len(regression.roles.having(Role.INNER)) > _MOST_WITHOUT_GRADIENTS:
        return not any(is_discrete(rv) for rv in binding.variables)
    # If each gradient passes over these rows anyway, a few coefficients add little to its cost.
    # Taking turns with them would be as slow as they are correlated with NUTS's variables.
    likelihoods = (graph.terms[found.rv] for found in binding.component.part.likelihoods)
    shares_rows = all(left_names.intersection(graph.names(graph.depends(t))) for t in likelihoods)
    has_groups = any(equation.groups for equation in regression.equations)
    return shares_rows and not has_groups and regression.state.size <= _FEW_NUMBERS
