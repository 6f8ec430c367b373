"""PyMC's checks of a run, adapted to labels: exact draws need none, and numbering is no fault."""

import logging
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import arviz as az
import numpy as np
from pymc import Model
from pymc.stats.convergence import WarningType, log_warnings, run_convergence_checks
from scipy import sparse

from pymc_augment.compiling import Array
from pymc_augment.reading.dependence import is_discrete
from pymc_augment.reading.graph import quoted
from pymc_augment.steps.step import BlockStep
from pymc_augment.steps.summed import SummedBinding

_log = logging.getLogger("pymc")
_LEAST_GAIN = 1.0  # In sds. Chains that switch labels by themselves have equal means.
_MOST_RHAT, _LEAST_DRAWS = 1.02, 100


def summed_bindings(steps: Sequence[Any]) -> list[SummedBinding]:
    """Return the blocks of the steps that sum variables out."""
    every = (each for step in steps if isinstance(step, BlockStep) for each in step.bindings)
    return [each for each in every if isinstance(each, SummedBinding)]


def drawn_exactly(bindings: Sequence[SummedBinding]) -> set[str]:
    """Name the discrete variables that are drawn afresh, given only parameters that ignore them.

    They mix at least as well as those do.
    """
    return {
        rv.name
        for binding in bindings
        if not binding.reads
        and len(binding.readings) == 1
        and not binding.readings[0].windowed.size
        for rv in filter(is_discrete, binding.hidden)
    }


def settled_by_data(bindings: Sequence[SummedBinding]) -> set[str]:
    """Name those of them that only data can hold still, as no parameter's prior follows them."""
    parents = {
        parent.name
        for binding in bindings
        for rv in binding.parameters
        for parent in binding.graph.depends(binding.graph.terms[rv])
    }
    return drawn_exactly(bindings) - parents


def check_convergence(
    result: Any, model: Model, bindings: Sequence[SummedBinding], values: dict[str, Array]
) -> None:
    """Log what is wrong with a result. ``values`` are its chains x draws of the value variables."""
    exact, checked = drawn_exactly(bindings), model
    others = [rv for rv in model.free_RVs if rv.name not in exact]
    if exact and any(rv.name in result.posterior for rv in others):
        checked = SimpleNamespace(free_RVs=others, deterministics=model.deterministics)
    warnings = run_convergence_checks(result, checked)
    if any(warning.kind == WarningType.CONVERGENCE for warning in warnings):
        renumbered = [each for each in bindings if _differ_by_numbering(each, values)]
        for binding in renumbered:
            _log.warning(
                "The chains differ only in how they number the components, which the model treats "
                f"alike. So R-hat of {quoted(binding.parameters)} is large, and their means over "
                "chains mean nothing. Tell the components apart by an order, as in pm.Normal('mu', "
                "shape=2, transform=pm.distributions.transforms.ordered, initval=[-1, 1]), or "
                "summarise each chain by itself."
            )
        if sum(len(each.variables) for each in renumbered) == len(model.free_RVs):
            warnings = [warning for warning in warnings if warning.kind != WarningType.CONVERGENCE]
    log_warnings(warnings)


def _differ_by_numbering(binding: SummedBinding, values: dict[str, Array]) -> bool:
    """Say whether the chains disagree as they are, and agree once some swaps are made."""
    names = binding.graph.names(binding.parameters)
    if not names or not values.keys() >= set(names):
        return False
    draws = np.concatenate([values[n].reshape(*values[n].shape[:2], -1) for n in names], axis=2)
    if len(draws) < 2 or draws.shape[1] < _LEAST_DRAWS or not (swaps := binding.swaps[0]):
        return False
    aligned = numberings(draws, swaps)
    if np.array_equal(aligned, draws):
        return False
    return all(az.rhat(entry) < _MOST_RHAT for entry in np.moveaxis(aligned, 2, 0))


def numberings(draws: Array, swaps: Sequence[sparse.csr_array]) -> Array:
    """Return chains x draws x parameters, with each chain's components numbered as the first's."""
    return np.array([_aligned(chain, draws[0], swaps) for chain in draws]) if swaps else draws


def _aligned(chain: Array, first: Array, swaps: Sequence[sparse.csr_array]) -> Array:
    """Make the swaps that bring a chain's mean nearer to the first's, for as long as any does."""
    centre, sds = first.mean(axis=0), first.std(axis=0) + 1e-300

    def distance(mean: Array) -> float:
        return float(np.abs((mean - centre) / sds).sum())

    while True:
        mean = chain.mean(axis=0)
        best = min(swaps, key=lambda swap: distance(swap @ mean))
        if not distance(best @ mean) < distance(mean) - _LEAST_GAIN:
            return chain
        chain = (best @ chain.T).T
