"""Jumps whose proposals are fitted to the posterior of the structure that they land in.

The columns that change draw their increments from the Gaussian approximation, with all the other
parameters integrated out. Those others, cut-points included, shift by their regression on the
change: a shear, so the Jacobian is one. Half the jumps truncate the draw to keep the ordering.
"""

import math
from typing import Any

import numpy as np

from pymc_augment.compiling import Array, internal, lean_kernel
from pymc_augment.ordinal.cholesky import Factor, append_column, solve_upper
from pymc_augment.ordinal.likelihood import Rows, add_multiple, log_likelihood
from pymc_augment.ordinal.prior import LOG_ROOT_TWO_PI, Prior, log_normal_cdf, log_prior, room
from pymc_augment.ordinal.proposals import propose_structure
from pymc_augment.ordinal.quadratic import Quadratic
from pymc_augment.ordinal.scratch import Scratch, copy_matrix, copy_structure
from pymc_augment.variates.normal import ndtri
from pymc_augment.variates.stream import next_uniform

# A jump that the approximation finds hopeless still meets the likelihood this often, so that a poor
# approximation slows the chain and cannot trap it.
_LEAST_SCREEN = math.log(0.1)
_SCREEN_MARGIN = 2.0


@lean_kernel
def fitted_jumps(
    rows: Rows,
    prior: Prior,
    fit: Quadratic,
    factor: Factor,
    scratch: Scratch,
    jumps: Array,
    npo_chance: Array,
    sds: Array,
    structure: Array,
    increments: Array,
    likelihood: float,
    tally: Array,
    stream: Array,
) -> None:
    """Try each jump in turn, from a state whose log likelihood is ``likelihood``.

    ``sds`` are the priors' sds as the approximation takes them. ``tally`` counts the jumps tried
    and accepted, by kind.
    """
    columns, thresholds = increments.shape
    proposed, proposal = scratch.proposed, scratch.proposal
    rooms, work = scratch.momentum, scratch.work
    density = log_prior(prior, structure, increments)
    factor.built[0] = -1
    for jump in range(len(jumps)):
        log_ratio = propose_structure(prior, jumps[jump], npo_chance, structure, proposed, stream)
        if log_ratio == -np.inf:
            continue
        tally[jumps[jump, 0], 0] += 1
        truncate = next_uniform(stream) < 0.5
        kept: Any = np.int64(0)  # A literal 0 would compile the callees twice.
        copy_matrix(increments, proposal)
        for column in range(columns):
            if proposed[column] == structure[column]:
                kept = append_column(factor, kept, fit, sds, column, structure[column])

        # Take the old columns out, then put the new ones in. Both read the state in between.
        guess = log_ratio
        for side in range(2):
            drawing, size = side == 1, kept
            kinds, sign = (proposed, 1.0) if drawing else (structure, -1.0)
            for column in range(columns):
                if proposed[column] != structure[column]:
                    size = append_column(factor, size, fit, sds, column, kinds[column])
                    guess += sign * prior.log_weights[column, kinds[column]]
            if not drawing:
                _shear(factor, kept, size, proposal, 1.0, work)
                for index in range(kept, size):
                    proposal[factor.column[index], factor.position[index]] = 0.0
            for position in range(thresholds):
                rooms[position] = room(prior, proposal, position) if truncate and position else 0.0
            values = proposal if drawing else increments
            log_density, evidence = _visit_block(
                prior, fit, factor, kept, size, sds, rooms, values, drawing, work, stream
            )
            log_ratio -= sign * log_density
            guess += sign * evidence
            if drawing:
                _shear(factor, kept, size, proposal, -1.0, work)

        # Delayed acceptance: the likelihood is the costly part, so screen by the approximation.
        if not (abs(log_ratio) < np.inf and math.log(next_uniform(stream)) < _screen(guess)):
            continue
        new_density = log_prior(prior, proposed, proposal)
        if not new_density > -np.inf:
            continue
        new_likelihood = log_likelihood(rows, proposal)
        log_ratio += new_density - density + new_likelihood - likelihood
        if math.log(next_uniform(stream)) < log_ratio + _screen(-guess) - _screen(guess):
            tally[jumps[jump, 0], 1] += 1
            density, likelihood = new_density, new_likelihood
            copy_matrix(proposal, increments)
            copy_structure(proposed, structure)


@internal
def _screen(guess: float) -> float:
    """Return the log chance of going on with a jump whose log odds are about ``guess``."""
    return min(0.0, max(guess + _SCREEN_MARGIN, _LEAST_SCREEN))


@internal
def _shear(factor: Factor, kept: int, size: int, values: Array, sign: float, work: Array) -> None:
    """Shift the kept increments to make up for the rest: as they go (+1), or as they come (-1)."""
    if size == kept:
        return
    for index in range(kept):
        work[index] = 0.0
    for index in range(kept, size):
        value = values[factor.column[index], factor.position[index]]
        add_multiple(work, sign * value, factor.lower[index], 0, kept)
    solve_upper(factor, kept, work)
    for index in range(kept):
        values[factor.column[index], factor.position[index]] += work[index]


@internal
def _visit_block(
    prior: Prior,
    fit: Quadratic,
    factor: Factor,
    kept: int,
    size: int,
    sds: Array,
    rooms: Array,
    values: Array,
    drawing: bool,
    work: Array,
    stream: Array,
) -> tuple[float, float]:
    """Draw or read the increments after the kept ones, each given those that follow it.

    Return their log proposal density and the block's approximate log evidence. An increment is
    confined to its threshold's room where that is positive, reckoning that the shear pivots the
    predictor about the column's centre.
    """
    log_density = evidence = 0.0
    for index in range(kept, size):
        work[index] = factor.shift[index]
    for index in range(size - 1, kept - 1, -1):
        column, position = factor.column[index], factor.position[index]
        pivot, spare = factor.lower[index, index], rooms[position]
        low = min(prior.low[column] - fit.centres[column, position], -1e-100)
        high = max(prior.high[column] - fit.centres[column, position], 1e-100)
        least, most = -np.inf, np.inf
        sign, before, mass = 1.0, 0.0, 1.0
        if spare > 0.0:
            least, most = -pivot * spare / high - work[index], -pivot * spare / low - work[index]
            if least > 0.0:
                sign, least, most = -1.0, -most, -least
            before = math.exp(log_normal_cdf(least))
            mass = math.exp(log_normal_cdf(most)) - before
        if drawing:
            deviate = ndtri(before + mass * next_uniform(stream))
            values[column, position] = (work[index] + sign * deviate) / pivot
        value = values[column, position]
        deviate = sign * (pivot * value - work[index])
        if not (mass > 1e-280 and least < deviate < most):
            return -np.inf, 0.0
        rooms[position] += min(low * value, high * value) if spare > 0.0 else 0.0
        log_height = math.log(pivot / mass)
        log_density += log_height - 0.5 * deviate**2 - LOG_ROOT_TWO_PI
        evidence += 0.5 * factor.shift[index] ** 2 - log_height - math.log(sds[column, position])
        add_multiple(work, -value, factor.lower[index], kept, index)
    return log_density, evidence
