"""After a small model's run, look for modes that its chains have missed or seldom crossed between.

R-hat can see only the modes that some chain has found, and never their weights.
"""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_augment.blocks.gradient.block import Options
from pymc_augment.blocks.summed import modes
from pymc_augment.blocks.summed.modes import Mode
from pymc_augment.blocks.summed.summation import Summation
from pymc_augment.calls.flow import cell
from pymc_augment.compiling import Array
from pymc_augment.driver.lineups import Lineup, Ready
from pymc_augment.gaussian.threads import serial_blas
from pymc_augment.kernels import nuts
from pymc_augment.reading.dependence import is_discrete
from pymc_augment.reading.graph import Point
from pymc_augment.reading.summing import Reading
from pymc_augment.steps.binding import Binding, Start
from pymc_augment.steps.fitted import FittedNUTS, whole_reading
from pymc_augment.steps.outlook import may_hide_a_mode, may_hold_a_funnel
from pymc_augment.steps.regression import RegressionBinding
from pymc_augment.steps.step import Share
from pymc_augment.steps.summed import SummedBinding

_log = logging.getLogger("pymc")
MOST_PARAMETERS, LEAST_DRAWS = 30, 100
_LEAST_STARTS, _MOST_STARTS = 12, 120
_FREE_WORK, _SHARE_OF_RUN, _WORK_IF_APART = 1.5e7, 0.25, 1e9  # The first and last in nanoseconds.
_PASSES = 3  # Of a regression's likelihood, in a gradient.
_ENOUGH_CROSSINGS = 0.1  # Of those that independent draws would make.
_PLENTY_OF_CROSSINGS, _MOST_IN_A_LIGHT_MODE = 20, 0.2
_MOST_MODES = 6
_SOME_DRAWS = 40
_JUDGED_DRAWS = 1000  # Of each chain.


def searched_values(shares: Sequence[Share], point: Point) -> Point:
    """Return a value of each variable whose draws the search needs; none if it cannot be made."""
    graph, bindings = shares[0].source.graph, _bindings(shares)
    variables = graph.free if (summed := _summed(bindings)) is None else summed.parameters
    values = {name: np.asarray(point[name]) for name in (graph.values[rv].name for rv in variables)}
    if all(isinstance(each, RegressionBinding) and each.has_one_mode for each in bindings):
        return {}
    is_small = 0 < sum(value.size for value in values.values()) <= MOST_PARAMETERS
    # The peak of a centred hierarchy is its funnel's neck, which says nothing of its mass.
    if not is_small or any(map(is_discrete, variables)) or any(map(may_hold_a_funnel, bindings)):
        return {}
    return values


@dataclass
class Modes:
    """Several modes of a reading's parameters, which are these value variables end to end."""

    found: list[Mode]
    reading: Reading
    likes: Point

    @property
    def are_few(self) -> bool:
        """Whether they are likely to be all that there are."""
        return len(self.found) <= _MOST_MODES

    def jumping(self, shares: Sequence[Share], options: Options) -> Lineup:
        """Return a lineup whose chains jump between them."""
        jumps = modes.mixture_of(self.found)
        return Ready(FittedNUTS.of(shares[0].source, self.reading, options, jumps), options)

    def starts(self, old: Sequence[Start], rng: np.random.Generator) -> list[Start]:
        """Put the chains in different heavy modes, so that R-hat tells if the jumps fail."""
        heavy, moved = int((modes.shares(self.found) > modes.LEAST_SHARE).sum()), []
        for chain, start in enumerate(old):
            centre, root = self.found[chain % heavy].fit
            values = self._by_variable(centre + root @ rng.uniform(-0.5, 0.5, centre.size))
            moved.append(Start(start.centre | values, set(values), {}))
        return moved

    def warn(self, values: dict[str, Array], have_jumped: bool) -> None:
        """Describe the modes, given chains x draws of the value variables."""
        fits = [mode.fit for mode in self.found[:2]]
        spreads = np.sqrt(sum((fit.root**2).sum(axis=1) for fit in fits))
        gaps = self._by_variable(np.abs(fits[0].centre - fits[1].centre) / spreads)
        name = max(gaps, key=lambda name: gaps[name].max(initial=0))
        [rv] = (rv for rv, value in self.reading.graph.values.items() if value.name == name)
        if not self.are_few:
            _log.warning(
                f"The posterior has at least {len(self.found)} modes, which differ most in "
                f"'{rv.name}', and the chains seldom or never cross between them. Do not rely on "
                "these draws, whatever R-hat says. Narrow the priors, or simplify the model."
            )
            return
        found = f"The posterior has {len(self.found)} modes, which differ most in '{rv.name}'"
        which = modes.nearest(self.found, _draws(values, self.likes))
        held = _percentages(np.bincount(which.ravel(), minlength=len(self.found)) / which.size)
        if have_jumped:
            _log.warning(
                f"{found}. The chains were run again with jumps between them, and the modes hold "
                f"{held} of the draws. A mean may lie between modes, so plot that variable."
            )
        else:
            _log.warning(
                f"{found}. They have roughly {_percentages(modes.shares(self.found))} of the mass "
                f"and {held} of the draws, and the chains seldom or never cross between them. With "
                "no step and no starting values, pma.sample jumps between the modes."
            )

    def _by_variable(self, numbers: Array) -> Point:
        ends = np.cumsum([like.size for like in self.likes.values()])
        parts = zip(self.likes.items(), np.split(numbers, ends[:-1]), strict=True)
        return {name: part.reshape(like.shape).astype(like.dtype) for (name, like), part in parts}


def missed_modes(
    shares: Sequence[Share], likes: Point, values: dict[str, Array], rng: np.random.Generator
) -> Modes | None:
    """Search for modes, and return them unless every chain has sampled them in proportion.

    ``likes`` are the `searched_values`, and ``values`` their chains x draws.
    """
    bindings, draws = _bindings(shares), _draws(values, likes)
    allowed = _FREE_WORK + _SHARE_OF_RUN * draws.shape[1] * sum(b.block.work() for b in bindings)
    if _are_apart(draws):
        allowed += _WORK_IF_APART
    elif not any(may_hide_a_mode(each, _some_points(values, likes)) for each in bindings):
        return None
    regressions = (b.block.regression for b in bindings if isinstance(b, RegressionBinding))
    passes = _LEAST_STARTS * modes.STEPS * _PASSES
    if passes * sum(each.pass_work() for each in regressions) > allowed:
        return None
    with serial_blas(), np.errstate(all="ignore"):
        summed = _summed(bindings)
        reading = whole_reading(shares[0].source) if summed is None else summed.readings[0]
        if reading is None:
            return None
        density = _density(reading)
        count = int(min(allowed / modes.work_of_a_start(density), _MOST_STARTS))
        if count < _LEAST_STARTS:
            return None
        usual = np.concatenate([like.ravel() for like in likes.values()])
        is_symmetric = summed is not None and _may_have_images(summed)
        found = modes.modes_of(density, draws, usual, count, rng, is_symmetric)
    if len(found) < 2 or modes.are_images(found) or _are_sampled(found, draws):
        return None
    return Modes(found, reading, likes)


def _may_have_images(summed: SummedBinding) -> bool:
    """Components may be renumbered, and normal effects negated or rotated."""
    return bool(summed.swaps[0] if summed.readings[0].groups else summed.hidden)


def _are_sampled(found: list[Mode], draws: Array) -> bool:
    """Say whether every chain often enters each heavy mode, and spends little time in any other."""
    which = modes.nearest(found, draws)
    for number, share in enumerate(modes.shares(found)):
        is_inside = which == number
        crossings = np.diff(is_inside).sum(axis=1).min()
        if crossings >= _PLENTY_OF_CROSSINGS or share >= 1 - modes.LEAST_SHARE:
            continue
        if share <= modes.LEAST_SHARE:
            if is_inside.mean(axis=1).max() > _MOST_IN_A_LIGHT_MODE:
                return False
        elif crossings < _ENOUGH_CROSSINGS * 2 * share * (1 - share) * which.shape[1]:
            return False
    return True


def _density(reading: Reading) -> Summation:
    size, hidden = reading.summed.tape.size, np.zeros(reading.summed.hidden_values)
    point = nuts.Point(np.zeros(size), np.zeros(size), cell())
    return Summation(reading.summed, point, hidden, np.zeros(1, np.uint64))


def _bindings(shares: Sequence[Share]) -> list[Binding]:
    return [binding for share in shares for binding in share.bindings]


def _summed(bindings: Sequence[Binding]) -> SummedBinding | None:
    """Return the model's one block, if its density is a function of its parameters alone."""
    if len(bindings) == 1 and isinstance(only := bindings[0], SummedBinding):
        return None if only.block.follows_others or not only.parameters else only
    return None


def _draws(values: dict[str, Array], likes: Point) -> Array:
    """Return chains x their last draws x parameters."""
    last = (values[name][:, -_JUDGED_DRAWS:] for name in likes)
    return np.concatenate([each.reshape(*each.shape[:2], -1) for each in last], axis=2, dtype=float)


def _some_points(values: dict[str, Array], likes: Point) -> Iterator[Point]:
    """Yield evenly spaced draws of the first chain."""
    length = values[next(iter(likes))].shape[1]
    for draw in np.linspace(0, length - 1, _SOME_DRAWS).astype(int):
        yield {name: values[name][0, draw, ...] for name in likes}


def _are_apart(draws: Array) -> bool:
    """Say whether two chains' means of any parameter differ by over half its sd in a chain."""
    return bool((np.ptp(draws.mean(axis=1), axis=0) > draws.std(axis=1).min(axis=0) / 2).any())


def _percentages(shares: Array) -> str:
    *first, last = (f"{share:.0%}" for share in shares)
    return f"{', '.join(first)} and {last}"
