"""The ways in which compiled steps can share a whole model, in the order in which to try them."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_augment.blocks.gradient.block import Options
from pymc_augment.blocks.regression.moves.symmetry import SymmetryMove
from pymc_augment.blocks.regression.posterior.roles import Role
from pymc_augment.chain.mixing import Mixing
from pymc_augment.gaussian.threads import serial_blas
from pymc_augment.reading.dependence import is_discrete
from pymc_augment.steps.binding import Binding, fit_one_chain
from pymc_augment.steps.nuts import CompiledNUTS
from pymc_augment.steps.regression import RegressionBinding
from pymc_augment.steps.step import Share, share_of
from pymc_augment.steps.survey import Offer, Survey

_FEW_NUMBERS, _TINY, _TINY_PASS = 50, 16, 2000
_MOST_WITHOUT_GRADIENTS = 16
_WIDE, _MOST_WIDE_ENTRIES = 3, 200_000
_MOST_CARRYING, _MOST_SLOPES = 128, 500_000
_SLOW, _VERY_SLOW = 10, 25  # Draws for one effective draw.
_DIVERGENT = 0.008
_GOOD_NUTS = 40  # Gradients for one effective draw, where NUTS does well.
_LEAST_PASSES = 2  # Of a likelihood, in one gradient.


class Lineup(ABC):
    """Some Gibbs steps, and `CompiledNUTS` for the rest of the model. It reads when first asked."""

    def __init__(self, given: Sequence[Share], options: Options) -> None:
        self._given, self._options = given, options
        self._graph = given[0].source.graph

    @property
    @abstractmethod
    def kept(self) -> Sequence[Share]:
        """The Gibbs steps."""

    @abstractmethod
    def may_beat(self, mixing: Mixing) -> bool:
        """Say whether it is worth a trial, against the best lineup so far."""

    @cached_property
    def _left(self) -> set[Variable]:
        taken = {rv for binding in _bindings(self.kept) for rv in binding.variables}
        return set(self._graph.free) - taken

    @cached_property
    def _nuts(self) -> tuple[CompiledNUTS, Survey, Offer]:
        with serial_blas():
            survey = Survey(self._given[0].source)
            carried = _to_carry(_bindings(self.kept), self._left, survey)
            step = CompiledNUTS.blank(self._options, carried)
            return step, survey, step.offer(survey, self._left, accelerate=True)

    @property
    def is_possible(self) -> bool:
        """Whether it takes the whole model, in one compiled chain."""
        if not self._left:
            return fit_one_chain(_bindings(self.kept))
        if any(map(is_discrete, self._left)):
            return False
        offer = self._nuts[2]
        return offer.taken == self._left and fit_one_chain(_bindings(self.kept) + offer.bindings)

    @cached_property
    def shares(self) -> list[Share]:
        """Its steps, ready to run."""
        if not self._left:
            return list(self.kept)
        step, survey, offer = self._nuts
        with serial_blas():
            step.adopt(survey, offer.bindings, rng=None, accelerate=True)
        nuts = share_of(step)
        assert nuts is not None
        return [*self.kept, nuts]


class GibbsFirst(Lineup):
    """The steps take all that they can, and NUTS carries their coefficients along."""

    @property
    def kept(self) -> Sequence[Share]:
        return self._given

    def may_beat(self, mixing: Mixing) -> bool:
        return (mixing.time > _VERY_SLOW or mixing.divergent > _DIVERGENT) and self.is_possible


class GradientsOnly(Lineup):
    """NUTS also takes every step's variables, but for the steps that it would not help."""

    @property
    def kept(self) -> Sequence[Share]:
        return [share for share in self._given if not _may_gain(share, self._given)]

    def may_beat(self, mixing: Mixing) -> bool:
        regressions = [b.block.regression for b in _regressions(self._given)]
        is_nonlinear = any(r.roles.having(Role.INNER, Role.BATCHED) for r in regressions)
        if mixing.time <= _SLOW and not is_nonlinear:
            return False
        affordable = mixing.cost / _GOOD_NUTS  # The most that a gradient may cost.
        if affordable < _LEAST_PASSES * sum(r.pass_work() for r in regressions):
            return False
        if not self.is_possible:
            return False
        gradient = self._nuts[2].bindings[0].gradient  # type: ignore[attr-defined]
        takes_seconds_to_compile = gradient.tape is None
        return gradient.work < affordable and (
            mixing.time > _VERY_SLOW or not takes_seconds_to_compile
        )


def lineups(steps: Sequence[Any], may_replace: bool, options: Options) -> list[Lineup]:
    """Return those to try, of which the first is possible; none if no chain can be compiled."""
    shares = [share for share in map(share_of, steps) if share is not None]
    if not steps or len(shares) < len(steps):
        return []
    found: list[Lineup] = [GibbsFirst(shares, options)]
    if may_replace and len((gradients := GradientsOnly(shares, options)).kept) < len(shares):
        taken = {name for binding in _bindings(shares) for name in binding.writes}
        left = {value.name for value in shares[0].source.graph.values.values()} - taken
        replaced = [share for share in shares if share not in gradients.kept]
        goes_first = all(_belongs_in_path(b, left) for b in _bindings(replaced))
        found.insert(0 if goes_first else 1, gradients)
    while found and not found[0].is_possible:
        del found[0]
    return found


def _bindings(shares: Sequence[Share]) -> list[Binding]:
    return [binding for share in shares for binding in share.bindings]


def _regressions(shares: Sequence[Share]) -> list[RegressionBinding]:
    return [binding for binding in _bindings(shares) if isinstance(binding, RegressionBinding)]


def _may_gain(share: Share, every: Sequence[Share]) -> bool:
    """Say whether NUTS can take a step's variables, and they are not a plain regression apart."""
    if any(is_discrete(rv) for binding in share.bindings for rv in binding.variables):
        return False
    is_plain = all(b.block.regression.roles.is_static for b in _regressions([share]))
    return len(every) == 1 or not is_plain or any(binding.reads for binding in share.bindings)


def _belongs_in_path(binding: Binding, left_names: set[str]) -> bool:
    """Say whether NUTS is likely to do better than a block. A trial still has the last word."""
    if not isinstance(binding, RegressionBinding):
        return False
    regression, graph = binding.block.regression, binding.graph
    inner = len(regression.roles.having(Role.INNER))
    # Without a gradient, one proposal for so many correlated numbers is all but never accepted.
    if inner > _MOST_WITHOUT_GRADIENTS or (inner and not regression.size):
        return True
    # With far more shrunk columns than rows, one column at a time finds other subsets only slowly.
    columns, rows = len(regression.roles.having(Role.LOCAL_SCALE)), regression.equations[0].eta.size
    if columns > _WIDE * rows and columns * rows <= _MOST_WIDE_ENTRIES:
        return True
    if any(equation.groups for equation in regression.equations):
        return False
    # If each gradient passes over these rows anyway, a few coefficients add little to its cost.
    likelihoods = (graph.terms[found.rv] for found in binding.component.part.likelihoods)
    if all(left_names.intersection(graph.names(graph.depends(term))) for term in likelihoods):
        return regression.state.size <= _FEW_NUMBERS
    # On a tiny nonlinear model, NUTS has finished before a chain has fitted the Gibbs moves.
    is_tiny = regression.state.size <= _TINY and regression.pass_work() < _TINY_PASS
    has_twin_modes = any(isinstance(move, SymmetryMove) for move in binding.block.moves)
    is_plain = regression.roles.is_static or bool(regression.description.shrunk)
    return is_tiny and not is_plain and not has_twin_modes


def _to_carry(
    bindings: Sequence[Binding], left: Collection[Variable], survey: Survey
) -> list[Variable]:
    """Return the coefficients whose conditionals NUTS's variables move, unless those are many."""
    graph, carried = survey.graph, list[Variable]()
    for binding in bindings:
        if isinstance(binding, RegressionBinding) and not set(left).isdisjoint(binding.others):
            carried += binding.component.part.gaussians

    def size(variables: Collection[Variable]) -> int:
        return sum(np.size(survey.point[name]) for name in graph.names(variables))

    is_affordable = size(left) <= _MOST_CARRYING and size(left) * size(carried) <= _MOST_SLOPES
    return carried if is_affordable else []
