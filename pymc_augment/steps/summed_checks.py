"""Hold a summed block against the model's own log density, and look for a scale that collapses."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Protocol

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_augment.blocks.summed.block import DrawnBlock
from pymc_augment.calls.flow import run
from pymc_augment.compiling import Array
from pymc_augment.errors import ExactFitError, UnsupportedModelError
from pymc_augment.reading.evaluate import EVALUATION_ERRORS
from pymc_augment.reading.graph import ModelGraph, Point, Values, quoted
from pymc_augment.reading.summing import Reading

_DOUBLE, _SINGLE = 1e-6, 1e-4  # Relative tolerances, by the model's precision.
_NEGLIGIBLE = 30.0  # A fall in the log density.
_FAR_BELOW, _BACK, _RISE = 1e-3, 2.0, 1.5
_SHARE = 5.0  # What a component's weight may take from a log density.


class Checked(Protocol):
    """What these checks need of a `SummedBinding`."""

    graph: ModelGraph
    readings: Sequence[Reading]
    variables: list[Variable]
    parameters: list[Variable]

    @property
    def block(self) -> Any: ...
    def load(self, point: Point) -> float: ...
    def loaded(self, point: Point) -> Point: ...
    def by_variable(self, numbers: Array, are_hidden: bool) -> Point: ...


def models_own(binding: Checked, point: Point) -> float:
    """Return the sum of the model's terms that hold a block's variables, or NaN if they fail."""
    return _total_and_size(binding, point, as_compiled=False)[0]


def _total_and_size(binding: Checked, point: Point, as_compiled: bool) -> tuple[float, float]:
    with np.errstate(all="ignore"), suppress(*EVALUATION_ERRORS, np.linalg.LinAlgError):
        terms = binding.graph.log_densities(point, binding.readings[0].owners, as_compiled)
        total = sum(np.sum(term, dtype=float) for term in terms)
        return float(total), 1 + float(sum(np.sum(np.abs(term), dtype=float) for term in terms))
    return np.nan, np.nan


def check_reading(binding: Checked, point: Point) -> None:
    """Refuse unless our log density follows the model's, at likely and unlikely hidden values."""
    binding.load(point)
    block, rng = binding.block, np.random.default_rng(0)
    is_drawn = isinstance(block, DrawnBlock)
    start = 0
    for number, summation in enumerate(block.summations if is_drawn else [block.summation]):
        if is_drawn:  # Later entries have been drawn since this one's tables were made.
            run([*block.wirings[number].taking_in, *summation.valuing, *summation.tabulating])
        trials = []
        for values in summation.hidden.trials(rng):
            whole = block.values.copy()
            whole[start : start + values.size] = values
            there = point | binding.by_variable(whole, are_hidden=True)
            trials.append((summation.hidden.log_density(values), there))
        start += values.size
        if not any(_agree(binding, trials, as_compiled) for as_compiled in (False, True)):
            raise _misread(binding)


def _agree(binding: Checked, trials: Sequence[tuple[float, Point]], as_compiled: bool) -> bool:
    """As written, a graph may overflow. Beside other blocks, ours may lack a constant."""
    graph, owners = binding.graph, binding.readings[0].owners
    terms = [graph.terms[owner] for owner in owners]
    computed = (v for v in ancestors(terms) if v.owner and graph.depends(v))
    is_single = any(getattr(v.type, "dtype", "") == "float32" for v in computed)
    ours = np.array([log_density for log_density, _ in trials])
    theirs, sizes = np.transpose([_total_and_size(binding, at, as_compiled) for _, at in trials])
    is_beside_others = not graph.depends(*terms) <= set(binding.variables)
    if is_beside_others and not np.isfinite(theirs).any():  # Their values are yet to be mended.
        return True
    if not np.array_equal(is_finite := np.isfinite(ours), np.isfinite(theirs)):
        # Where the model's density has only rounded to nothing, ours must be negligible.
        best = ours.max()
        is_lost = is_finite & ~np.isfinite(theirs) & (ours < best - _NEGLIGIBLE)
        if not as_compiled or ((is_finite != np.isfinite(theirs)) & ~is_lost).any():
            return False
        is_finite &= ~is_lost
    gaps, sizes = ours[is_finite] - theirs[is_finite], sizes[is_finite]
    if gaps.size and is_beside_others:
        gaps, sizes = gaps - gaps[0], sizes + sizes[0]
    return bool((np.abs(gaps) <= (_SINGLE if is_single else _DOUBLE) * sizes).all())


def check_rejected(binding: Checked, point: Point, rejected: Sequence[Array]) -> None:
    """Refuse if the model gives a real density to parameters that a chain found impossible."""
    least = models_own(binding, point) - _NEGLIGIBLE if rejected else 0.0
    for position in rejected:
        there = point | binding.by_variable(position, are_hidden=False)
        binding.load(there)
        is_rejected = not np.isfinite(binding.block.point.log_density[0])
        if is_rejected and least < models_own(binding, there) < np.inf:
            raise _misread(binding)


def _misread(binding: Checked) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"Cannot sample {quoted(binding.variables)}: the model's log density differs from what was "
        "read. Use pm.sample's own steps, and please report this."
    )


def check_scales(binding: Checked, point: Point) -> None:
    """Raise if a scale is far below the gaps between outcomes, and they favour that.

    A precision counts too. A scale that is only as small as its prior leaves the density flat.
    """
    graph, owners = binding.graph, binding.readings[0].owners
    outcomes = [rv for rv in graph.observed if rv in owners and rv.dtype.startswith("float")]
    if not (outcomes and binding.readings[0].groups):
        return
    values = Values(graph, point)
    gaps = np.concatenate([np.diff(np.unique(values[rv])) for rv in outcomes])
    least = _FAR_BELOW * (gaps.min() if gaps.size else 1.0)
    for rv in binding.parameters:
        name = graph.values[rv].name
        logs = np.asarray(point[name], float)
        for entry in np.flatnonzero((logs < np.log(least)) | (logs > -2 * np.log(least)))[:8]:
            back = logs.copy()
            back.flat[entry] += _BACK * (1 if logs.flat[entry] < np.log(least) else -2)
            is_logged = type(graph.transforms[rv]).__name__ == "LogTransform"
            may_be_a_log = is_logged or logs.flat[entry] < -10
            if may_be_a_log and _falls(binding, point, {name: back}, outcomes, least):
                raise ExactFitError(
                    f"Cannot sample '{rv.name}': a component fits tied values of "
                    f"{quoted(outcomes)} exactly, so its scale falls to zero and the posterior is "
                    "improper. Give the scale a prior that keeps it from zero, such as "
                    "pm.InverseGamma, or model the rounding of the outcomes."
                )


def _falls(
    binding: Checked, point: Point, change: Point, outcomes: Sequence[Variable], least: float
) -> bool:
    """Say whether outcomes as dense as a scale of ``least`` makes them lose by a wider one."""
    with np.errstate(all="ignore"):
        before, after = (
            binding.graph.log_densities(each, outcomes) for each in (point, point | change)
        )
        falls = np.concatenate([np.ravel(a - b) for a, b in zip(before, after, strict=True)])
    is_dense = np.concatenate([np.ravel(each) for each in before]) > -np.log(least) - _SHARE
    return bool((is_dense & (falls > _RISE)).sum() > 1 and falls.max() < 1.01 * _BACK)
