"""The ways in which compiled steps can share a whole model, in the order in which to try them."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pymc import Model
from pytensor.graph.basic import Variable

from pymc_augment.blocks.gradient.block import Options
from pymc_augment.chain.mixing import Mixing
from pymc_augment.gaussian.threads import serial_blas
from pymc_augment.reading.dependence import is_discrete
from pymc_augment.steps.binding import Binding, fit_one_chain
from pymc_augment.steps.nuts import CompiledNUTS
from pymc_augment.steps.outlook import is_nonlinear, may_hold_a_funnel, why_gradients
from pymc_augment.steps.regression import RegressionBinding
from pymc_augment.steps.step import BlockStep, Share, share_of
from pymc_augment.steps.summed import SummedBinding
from pymc_augment.steps.survey import Offer, Survey
from pymc_augment.steps.ties import warn_of_ties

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
    def left(self) -> set[Variable]:
        """NUTS's variables."""
        taken = {rv.name for binding in _bindings(self.kept) for rv in binding.variables}
        return {rv for rv in self._graph.free if rv.name not in taken}

    @cached_property
    def _nuts(self) -> tuple[CompiledNUTS, Survey, Offer]:
        with serial_blas():
            survey = Survey(self._given[0].source)
            carried = _to_carry(_bindings(self.kept), self.left, survey)
            step = CompiledNUTS.blank(self._options, carried)
            return step, survey, step.offer(survey, self.left, accelerate=True)

    @property
    def is_possible(self) -> bool:
        """Whether it takes the whole model, in one compiled chain."""
        if not self.left:
            return fit_one_chain(_bindings(self.kept))
        if any(map(is_discrete, self.left)):
            return False
        offer = self._nuts[2]
        return offer.taken == self.left and fit_one_chain(_bindings(self.kept) + offer.bindings)

    def warn_of_ties(self, model: Model) -> None:
        """Warn where its steps will take turns slowly, with no carrying to help."""
        if not self.left or not self._nuts[0].carried:
            for share in self.kept:
                warn_of_ties(model, share.bindings, share.source.start)

    @cached_property
    def shares(self) -> list[Share]:
        """Its steps, ready to run."""
        if not self.left:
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
        bindings = _bindings(self._given)
        is_promising = any(map(is_nonlinear, bindings)) and not any(
            map(may_hold_a_funnel, bindings)
        )
        if mixing.time <= _SLOW and not is_promising:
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


class Ready(Lineup):
    """One step that takes the whole model, and needs no trial."""

    def __init__(self, step: BlockStep, options: Options) -> None:
        share = share_of(step)
        assert share is not None
        super().__init__([share], options)

    @property
    def kept(self) -> Sequence[Share]:
        return self._given

    def may_beat(self, mixing: Mixing) -> bool:
        return False


def lineups(
    steps: Sequence[Any], may_replace: bool, options: Options, has_initvals: bool
) -> list[Lineup]:
    """Return those to try, of which the first is possible; none if no chain can be compiled."""
    shares = [share for share in map(share_of, steps) if share is not None]
    if not steps or len(shares) < len(steps):
        return []
    found: list[Lineup] = [GibbsFirst(shares, options)]
    if may_replace and len((gradients := GradientsOnly(shares, options)).kept) < len(shares):
        replaced = _bindings([share for share in shares if share not in gradients.kept])
        goes_first = all(
            why_gradients(binding, found[0].left, has_initvals) for binding in replaced
        )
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
    if any(isinstance(binding, SummedBinding) for binding in share.bindings):
        return False  # It has NUTS already, on an easier density.
    is_plain = all(b.block.regression.roles.is_static for b in _regressions([share]))
    return len(every) == 1 or not is_plain or any(binding.reads for binding in share.bindings)


def _to_carry(
    bindings: Sequence[Binding], left: Collection[Variable], survey: Survey
) -> list[Variable]:
    """Return the coefficients whose conditionals NUTS's variables move, unless those are many."""
    # By name, since each step of a copy has variables of its own.
    graph, moved, names = survey.graph, {rv.name for rv in left}, set[str]()
    for binding in bindings:
        if isinstance(binding, RegressionBinding) and moved & {rv.name for rv in binding.others}:
            names |= {rv.name for rv in binding.component.part.gaussians}
    carried = [rv for rv in graph.free if rv.name in names]

    def size(variables: Collection[Variable]) -> int:
        return sum(np.size(survey.point[name]) for name in graph.names(variables))

    is_affordable = size(left) <= _MOST_CARRYING and size(left) * size(carried) <= _MOST_SLOPES
    return carried if is_affordable else []
