"""Let the state hold a central cut-point in place of a loose first one.

Below a rare or empty level the first cut-point is loose and the next is not. It then lies on a
thin, curved ridge with their log gap, where every move creeps. A central one has no such ridge.
"""

import math
from collections import defaultdict
from dataclasses import replace

import numpy as np

from pymc_augment.blocks.regression.posterior.description import Inner
from pymc_augment.calls.flow import cell, run
from pymc_augment.reading.affine.interpreter import Interpreter
from pymc_augment.reading.outcomes import Observations
from pymc_augment.tape.tape import FIRST_HYPER, OPERATIONS, Tape


def centre_cutpoints(
    tape: Tape, every: list[Observations], reader: Interpreter, inner: Inner
) -> Tape:
    """Return the tape with the `Tape.shifts` that help.

    The choice never depends on the step's own variables, so reading a model again is exact.
    """
    every = [rows for rows in every if rows.counts is None]
    information, count = _information(every, reader), reader.recorder.hypers.size
    gaps: dict[int, dict[int, int]] = defaultdict(dict)
    for rows in every:
        anchored = rows.shape is not rows.cutpoints
        if rows.cutpoints is not None and anchored and rows.cutpoints[0] in reader.recorder.hypers:
            pairs = zip(rows.cutpoints.tolist(), rows.shape.tolist(), strict=True)
            gaps[int(rows.cutpoints[0])].update(pairs)
    firsts, shifts = {first - FIRST_HYPER for first in gaps}, {}
    for first, gap_to in gaps.items():
        centre = max(gap_to, key=lambda cutpoint: information[cutpoint])
        # The ridge bends by about the first's variance, and is as wide as the centre's sd.
        held = information[first] + _prior_curvature(tape, first - FIRST_HYPER, count)
        is_loose = centre != first and held < 2 * math.sqrt(information[centre])
        # An amount that is free of every shifted hyperparameter leaves a Jacobian of one.
        is_free = firsts.isdisjoint(tape.ancestry.of(gap_to[centre]))
        # Whatever follows an inner one would then follow the gaps too, which other moves change.
        is_free = is_free and first - FIRST_HYPER not in inner.hypers
        if is_loose and is_free and not tape.moving[gap_to[centre]]:
            shifts[first] = gap_to[centre]
    return _shifted(tape, shifts) if shifts else tape


def _information(every: list[Observations], reader: Interpreter) -> dict[int, int]:
    """Count, for each cut-point's register, the observed outcomes on its emptier side."""
    found: dict[int, int] = defaultdict(int)
    for rows in every:
        if rows.cutpoints is not None and not reader.graph.depends(rows.likelihood.rv):
            y = np.sort(reader.values[rows.likelihood.rv], axis=None)
            below = np.searchsorted(y, np.arange(rows.cutpoints.size), side="right")
            for cutpoint, count in zip(rows.cutpoints.tolist(), below.tolist(), strict=True):
                found[cutpoint] += min(count, y.size - count)
    return found


def _prior_curvature(tape: Tape, hyper: int, count: int) -> float:
    """Return the log prior's second difference about zero; inf or NaN if it has none there."""
    scratch, values = tape.copy(), []
    for step in (-1.0, 0.0, 1.0):
        run(scratch.running(step * (np.arange(count) == hyper), log_prior := cell()))
        values.append(log_prior.item())
    return abs(values[0] - 2 * values[1] + values[2])


def _shifted(tape: Tape, shifts: dict[int, int]) -> Tape:
    code, ancestry = tape.code, tape.ancestry
    for register, amount in shifts.items():
        hyper, added = register - FIRST_HYPER, ancestry.of(amount)
        later = ancestry.reached([hyper])[code[:, 1]]
        subtract = np.array([[OPERATIONS.index("sub"), register, register, amount, 0]], code.dtype)
        code = np.concatenate([code[~later], subtract, code[later]])
        sets = [behind | added if hyper in behind else behind for behind in ancestry.sets]
        ancestry = replace(ancestry, sets=sets)
    return replace(tape, code=code, ancestry=ancestry, shifts=shifts)
