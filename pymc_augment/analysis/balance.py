"""Test draws against a log density, by asking what one Metropolis step would do to them.

If the draws follow the density, a step from each leaves every expectation as it is. The expected
change from a draw is known exactly, from the chances that a step either way is accepted. It is
bounded too, so its mean is near normal even in a funnel or at a kink.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from pymc_augment.analysis.agreement import effective_size
from pymc_augment.compiling import Array

_FALSE_ALARM = 3e-4  # Under one in 1,000, with room for the error in the errors.
_MOST_ENTRIES, _LEAST_ENTRIES = 24, 2  # In all, and of each variable.
_PILOT_DRAWS, _ACCEPTANCE, _MOST_HALVINGS = 12, 0.4, 40
_CORRELATED = 0.4  # The correlation from which a variable's size moves with an entry.

LogDensity = Callable[[Array], Array]
"""From states x entries to each state's log density, which is -inf where there is none."""


class Step(NamedTuple):
    """A flow that adds ``shift`` and stretches about ``centre`` by ``exp(growth)``, in unit time.

    No entry has both, so a step back undoes a step forth.
    """

    shift: Array
    growth: Array
    centre: Array

    def times(self, length: float) -> "Step":
        """Return a longer or shorter step, or the reverse one."""
        return Step(length * self.shift, length * self.growth, self.centre)

    def acceptance(self, log_density: LogDensity, states: Array, here: Array) -> Array:
        """Return each state's chance of taking the step."""
        there = states + self.shift + (states - self.centre) * np.expm1(self.growth)
        return np.exp(np.minimum(log_density(there) + self.growth.sum() - here, 0))


def balance_table(
    log_density: LogDensity,
    draws: Array,
    here: Array,
    variables: Mapping[str, Array],
    is_discrete: Array,
) -> pd.DataFrame:
    """Return a row for each test of chains x draws x entries, whose log densities are ``here``.

    ``variables`` gives each one's entries. The columns are the ``score`` in standard errors, the
    ``limit`` that chance allows it, and the shift in posterior sds that would just be ``seen``.
    """
    chains, length, size = draws.shape
    # Each half of the chains takes steps that were fitted to the other half. Steps fitted to the
    # same draws would lean towards them, by more the more entries there are.
    halves = slice(length // 2), slice(length // 2, None)
    parts = [(draws[:, half].reshape(-1, size), here[:, half].ravel()) for half in halves]
    shapes = [_Shape(states, variables, is_discrete) for states, _ in parts]
    labels, changes = [], []
    for name, entry in chosen_entries(variables):
        for steps in zip(*(shape.steps(name, entry) for shape in shapes), strict=False):
            found = [
                _changes(
                    log_density, _fitted(log_density, step, *other, is_discrete), entry, *judged
                )
                for step, judged, other in zip(steps, parts[::-1], parts, strict=True)
            ]
            found = [of_half.reshape(chains, -1, 2) for of_half in found[::-1]]
            changes.append(np.concatenate(found, axis=1))
            labels += [(name, entry, "mean"), (name, entry, "spread")]
    table = pd.DataFrame(labels, columns=["variable", "entry", "moment"])
    return table.assign(**_scores(np.concatenate(changes, axis=2), draws[..., table["entry"]]))


def chosen_entries(variables: Mapping[str, Array]) -> list[tuple[str, int]]:
    """Pick every entry of a small model, and of a large one a few of each variable."""
    sizes = np.array([entries.size for entries in variables.values()])
    most = _LEAST_ENTRIES
    while most < sizes.max() and np.minimum(sizes, most + 1).sum() <= _MOST_ENTRIES:
        most += 1
    return [
        (name, int(entries[int(place)]))
        for name, entries in variables.items()
        for place in np.linspace(0, entries.size - 1, min(entries.size, most))
    ]


class _Shape:
    """How the entries of some states vary together, with their extremes trimmed."""

    def __init__(self, states: Array, variables: Mapping[str, Array], is_discrete: Array) -> None:
        self._is_discrete, self._centre = is_discrete, np.median(states, axis=0)
        trimmed = np.clip(states, *np.quantile(states, [0.005, 0.995], axis=0))
        self._apart = trimmed - trimmed.mean(axis=0)
        self._vectors = {
            name: entries
            for name, entries in variables.items()
            if entries.size > 1 and not is_discrete[entries[0]]
        }
        with np.errstate(divide="ignore"):
            squares = (states - self._centre) ** 2
            self._log_sizes = {
                name: np.log(squares[:, entries].mean(axis=1) + 1e-300) / 2
                for name, entries in self._vectors.items()
            }

    def steps(self, name: str, entry: int) -> Iterator[Step]:
        """Yield steps of one sd: in the entry alone, with all others, and with others' sizes."""
        deviations, zeros = self._apart[:, entry], np.zeros(self._centre.size)
        sd = deviations.std() or 1.0
        alone = np.where(np.arange(zeros.size) == entry, 1.0 if self._is_discrete[entry] else sd, 0)
        yield Step(alone, zeros, self._centre)
        if self._is_discrete[entry] or (~self._is_discrete).sum() == 1:
            return
        along = np.where(self._is_discrete, 0.0, deviations @ self._apart / (deviations.size * sd))
        along[entry] = sd
        yield Step(along, zeros, self._centre)
        growth = zeros.copy()
        for other, log_size in self._log_sizes.items():
            slope = deviations @ log_size / (deviations.size * sd)
            if other != name and abs(slope) > _CORRELATED * log_size.std():
                growth[self._vectors[other]] = slope
        if growth.any():
            yield Step(alone, growth, self._centre)


def _fitted(
    log_density: LogDensity, step: Step, states: Array, here: Array, is_discrete: Array
) -> Step:
    """Shorten a step until a fair share of some states would take it."""
    if step.shift[is_discrete].any():
        return step
    some = np.linspace(0, len(states) - 1, _PILOT_DRAWS).astype(int)
    step = step.times(2.0)
    for _ in range(_MOST_HALVINGS):
        ways = (
            step.times(sign).acceptance(log_density, states[some], here[some]) for sign in (1, -1)
        )
        if np.mean([*ways]) > _ACCEPTANCE:
            break
        step = step.times(0.5)
    return step


def _changes(log_density: LogDensity, step: Step, entry: int, states: Array, here: Array) -> Array:
    """Return each state's expected change in an entry, and in its distance from the centre.

    They are in steps, so none is beyond one.
    """
    place, total = (states[:, entry] - step.centre[entry]) / step.shift[entry], 0.0
    for sign in (1, -1):
        chance = step.times(sign).acceptance(log_density, states, here)
        change = np.column_stack([np.full(place.size, sign), np.abs(place + sign) - np.abs(place)])
        total = total + chance[:, None] * change / 2
    return np.asarray(total)


def _scores(changes: Array, entries: Array) -> dict[str, Array]:
    """Judge chains x draws x tests of changes, beside the draws of each test's entry."""
    count = changes.shape[0] * changes.shape[1]
    sizes, entry_sizes = (effective_size(series) for series in (changes, entries))
    sizes = np.clip(np.where(sizes > 0, sizes, count), 1, count)
    entry_sizes = np.clip(np.where(entry_sizes > 0, entry_sizes, count), 1, count)
    # A t quantile, because the errors are themselves estimated.
    limit = stats.t.isf(_FALSE_ALARM / (2 * sizes.size), np.maximum(sizes / 2, 5))
    # Rare visits may be what balances many small changes, and a run may have missed them all.
    rare = limit / 4 / np.sqrt(sizes * entry_sizes)
    error = changes.std(axis=(0, 1)) / np.sqrt(sizes) + rare
    # Tilting the draws by an entry shifts it, and shifts a mean change by their covariance.
    trimmed = np.clip(entries, *np.quantile(entries, [0.005, 0.995], axis=(0, 1)))
    with np.errstate(all="ignore"):
        standard = (trimmed - trimmed.mean(axis=(0, 1))) / trimmed.std(axis=(0, 1))
        seen = limit * error / np.abs((standard * changes).mean(axis=(0, 1)))
    return {"score": changes.mean(axis=(0, 1)) / error, "limit": limit, "seen": seen}
