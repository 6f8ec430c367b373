"""What a model's structure says of Gibbs moves against gradients, before anything has run."""

from collections.abc import Collection, Iterable, Sequence

import numpy as np
from pytensor.graph.basic import Variable

from pymc_augment.blocks.regression.moves.symmetry import SymmetryMove
from pymc_augment.blocks.regression.posterior.roles import Role
from pymc_augment.reading.dependence import is_discrete
from pymc_augment.reading.graph import Point
from pymc_augment.reading.modes import is_log_concave
from pymc_augment.steps.binding import Binding
from pymc_augment.steps.regression import RegressionBinding

_FEW_NUMBERS, _TINY, _TINY_PASS = 50, 16, 2000
_ROWS_EACH = 5  # With fewer, the priors' tails shape the posterior, and NUTS is slow in those.
_MOST_WITHOUT_GRADIENTS = 16
_WIDE, _MOST_WIDE_ENTRIES = 3, 200_000
_FAR_OUT, _LEAST_INFORMATION = 3.0, 0.15
_LITTLE_GAIN = "Expect little gain over nutpie, beyond the time that it takes to compile."


def why_gradients(
    binding: Binding, left: Collection[Variable], has_initvals: bool = False
) -> str | None:
    """Say why NUTS is likely to do better than a block, if it is. A trial has the last word."""
    if not isinstance(binding, RegressionBinding) or any(map(is_discrete, binding.variables)):
        return None
    regression, graph = binding.block.regression, binding.graph
    inner = len(regression.roles.having(Role.INNER))
    # Without a gradient, one proposal for so many correlated numbers is all but never accepted.
    if inner > _MOST_WITHOUT_GRADIENTS or (inner and not regression.size):
        return "most parameters enter nonlinearly"
    if may_hold_a_funnel(binding):
        return None
    # One column at a time finds another subset that fits as well only slowly.
    columns, rows = len(regression.roles.having(Role.LOCAL_SCALE)), regression.equations[0].eta.size
    if columns > _WIDE * rows and columns * rows <= _MOST_WIDE_ENTRIES:
        return "the shrunk columns far outnumber the rows"
    if any(equation.groups for equation in regression.equations):
        return None
    # If each gradient passes over these rows anyway, a few coefficients add little to its cost.
    likelihoods = (graph.terms[found.rv] for found in binding.component.part.likelihoods)
    if all(not graph.depends(term).isdisjoint(left) for term in likelihoods):
        return "the coefficients are few" if regression.state.size <= _FEW_NUMBERS else None
    # Here NUTS has finished before a chain has fitted the Gibbs moves.
    is_tiny = regression.state.size <= _TINY and regression.pass_work() < _TINY_PASS
    is_tiny &= (
        sum(own.entries for own in binding.component.rows) >= _ROWS_EACH * regression.state.size
    )
    moves = getattr(binding.block, "moves", ())  # It has none until it is fitted.
    # A start that was given suggests several modes, and the moves keep to the one that it is in.
    if is_tiny and not (regression.roles.is_static or has_initvals or graph.given_start):
        has_twin_modes = any(isinstance(move, SymmetryMove) for move in moves)
        return None if has_twin_modes else "the model is tiny and nonlinear"
    return None


def may_hold_a_funnel(binding: Binding) -> bool:
    """Say whether a block has a centred hierarchy, whose neck NUTS may miss with no divergence.

    That is a parent of other variables which is no Gaussian mean, and which no datum sees directly.
    """
    if not isinstance(binding, RegressionBinding):
        return False
    graph = binding.graph
    parents = set[Variable]().union(
        *(graph.depends(graph.terms[rv]) - {rv} for rv in binding.variables)
    )
    seen = graph.depends(*(graph.terms[rv] for rv in graph.observed))
    return bool(parents - seen - set(binding.component.part.gaussians))


def is_nonlinear(binding: Binding) -> bool:
    """Say whether a block has parameters that no exact Gaussian conditional serves."""
    if not isinstance(binding, RegressionBinding):
        return False
    return bool(binding.block.regression.roles.having(Role.INNER, Role.BATCHED))


def may_hide_a_mode(binding: Binding, points: Iterable[Point]) -> bool:
    """Say whether a block may have a mode that some draws from its posterior do not show."""
    if not isinstance(binding, RegressionBinding):
        return True
    component = binding.component
    is_concave = is_log_concave(component.description, component.part.likelihoods)
    has_curves = bool(binding.block.regression.roles.having(Role.COLLAPSED_INNER))
    return has_curves or is_nonlinear(binding) or not is_concave or _conflicts(binding, points)


def _conflicts(binding: RegressionBinding, points: Iterable[Point]) -> bool:
    """Say whether the data alone would put some coefficient far out in its prior.

    One mode may then fit the data, while in another a scale explains the gap. A coordinate's prior
    is standard normal, so the data's estimate is its mean over one less its variance.
    """
    states = []
    for point in points:
        binding.load(point)
        states.append(binding.block.regression.state[: binding.block.regression.size].copy())
    shrinkage = np.maximum(1 - np.var(states, axis=0), _LEAST_INFORMATION)
    return bool((np.abs(np.mean(states, axis=0)) > _FAR_OUT * shrinkage).any())


def outlook(bindings: Sequence[Binding], left: Collection[Variable]) -> str:
    """Say what `pma.sample` will do beyond running these blocks, and whether to expect a gain."""
    if not bindings:
        return ""
    if any(map(is_discrete, left)):
        return "Expect little gain beside PyMC's discrete steps."
    if all(reasons := [why_gradients(binding, left) for binding in bindings]):
        return (
            f"pma.sample first tries CompiledNUTS on every variable, since {reasons[0]}. "
            + _LITTLE_GAIN
        )
    first = "pma.sample gives the rest to CompiledNUTS. " if left else ""
    if left or any(map(is_nonlinear, bindings)):
        return (
            f"{first}If the Gibbs moves mix slowly while tuning, pma.sample tries CompiledNUTS on "
            "every variable. Expect little gain over nutpie if that wins."
        )
    return ""
