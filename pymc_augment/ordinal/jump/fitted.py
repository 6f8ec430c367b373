"""Jumps whose proposals are fitted to the posterior of the structure that they land in.

1. Propose a structure, and factor the approximation with the columns that change last.
2. Take their old increments out. The others, cut-points included, shift by their regression on
   the change: a shear, so the Jacobian is one.
3. Draw the new increments with all the others integrated out, and shear back. Half the jumps
   truncate the draw to keep the ordering.
4. Screen the jump by the approximation, since the likelihood is the costly part.
5. Accept by the exact ratio, corrected for the screen (delayed acceptance).
"""

import math
from typing import Any

import numpy as np

from pymc_augment.calls.flow import copy
from pymc_augment.compiling import Array, internal, lean_kernel
from pymc_augment.gaussian.triangular import place
from pymc_augment.ordinal.jump.chain import Chain, copy_state
from pymc_augment.ordinal.jump.factor import Factor, append_column
from pymc_augment.ordinal.jump.likelihood import add_multiple, log_likelihood
from pymc_augment.ordinal.jump.prior import LOG_ROOT_TWO_PI, Prior, log_prior, room
from pymc_augment.ordinal.jump.proposals import ACCEPTED, TRIED, propose_structure
from pymc_augment.variates.normal import log_ndtr, ndtri
from pymc_augment.variates.stream import next_uniform

# A jump that the approximation finds hopeless still meets the likelihood this often, so that a poor
# approximation slows the chain and cannot trap it.
_LEAST_SCREEN = math.log(0.1)
_SCREEN_MARGIN = 2.0


@lean_kernel
def fitted_jumps(chain: Chain, factor: Factor, likelihood: float) -> None:
    """Try each jump in turn, from a state whose log likelihood is ``likelihood``."""
    (structure, increments), (proposed, proposal) = chain.state, chain.proposal
    prior, stream, rooms = chain.prior, chain.stream, factor.spare
    columns, thresholds = increments.shape
    density = log_prior(prior, structure, increments)
    factor.built[0] = -1
    for jump in chain.jumps:
        log_ratio = propose_structure(prior, jump, chain.npo_chance, structure, proposed, stream)
        if log_ratio == -np.inf:
            continue
        chain.tally[jump[0], TRIED] += 1
        truncate = next_uniform(stream) < 0.5
        kept: Any = np.int64(0)  # A literal 0 would compile the callees twice.
        copy(increments, proposal)
        for column in range(columns):
            if proposed[column] == structure[column]:
                kept = append_column(factor, kept, column, structure[column])

        # Take the old columns out, then put the new ones in. Both read the state in between.
        guess = log_ratio
        for side in range(2):
            drawing, size = side == 1, kept
            kinds, sign = (proposed, 1.0) if drawing else (structure, -1.0)
            for column in range(columns):
                if proposed[column] != structure[column]:
                    size = append_column(factor, size, column, kinds[column])
                    guess += sign * prior.log_weights[column, kinds[column]]
            if not drawing:
                _shear(factor, kept, size, proposal, 1.0)
                for index in range(kept, size):
                    proposal.flat[factor.places[index]] = 0.0
            for position in range(thresholds):
                rooms[position] = room(prior, proposal, position) if truncate and position else 0.0
            values = proposal if drawing else increments
            log_density, evidence = _visit_block(prior, factor, kept, size, values, drawing, stream)
            log_ratio -= sign * log_density
            guess += sign * evidence
            if drawing:
                _shear(factor, kept, size, proposal, -1.0)

        if not (abs(log_ratio) < np.inf and math.log(next_uniform(stream)) < _screen(guess)):
            continue
        new_density = log_prior(prior, proposed, proposal)
        if not new_density > -np.inf:
            continue
        new_likelihood = log_likelihood(chain.rows, proposal)
        log_ratio += new_density - density + new_likelihood - likelihood
        if math.log(next_uniform(stream)) < log_ratio + _screen(-guess) - _screen(guess):
            chain.tally[jump[0], ACCEPTED] += 1
            density, likelihood = new_density, new_likelihood
            copy_state(chain.proposal, chain.state)


@internal
def _screen(guess: float) -> float:
    """Return the log chance of going on with a jump whose log odds are about ``guess``."""
    return min(0.0, max(guess + _SCREEN_MARGIN, _LEAST_SCREEN))


@internal
def _shear(factor: Factor, kept: int, size: int, values: Array, sign: float) -> None:
    """Shift the kept increments to make up for the rest: as they go (+1), or as they come (-1)."""
    if size == kept:
        return
    work = factor.work[:kept]
    work.fill(0.0)
    for index in range(kept, size):
        add_multiple(work, sign * values.flat[factor.places[index]], factor.lower[index], 0, kept)
    place(factor.lower, work, 1.0, factor.places[:kept], values)


@internal
def _visit_block(
    prior: Prior, factor: Factor, kept: int, size: int, values: Array, drawing: bool, stream: Array
) -> tuple[float, float]:
    """Draw or read the increments after the kept ones, each given those that follow it.

    Return their log proposal density and the block's approximate log evidence. An increment is
    confined to its threshold's room, in ``factor.spare``, where that is positive, reckoning that
    the shear pivots the predictor about the column's centre.
    """
    fit, sds, work, rooms = factor.fit, factor.sds, factor.work, factor.spare
    log_density = evidence = 0.0
    copy(factor.shift[kept:size], work[kept:size])
    for index in range(size - 1, kept - 1, -1):
        column, position = divmod(factor.places[index], sds.shape[1])
        pivot, spare = factor.lower[index, index], rooms[position]
        low = min(prior.low[column] - fit.centres[column, position], -1e-100)
        high = max(prior.high[column] - fit.centres[column, position], 1e-100)
        least, most = -np.inf, np.inf
        sign, before, mass = 1.0, 0.0, 1.0
        if spare > 0.0:
            least, most = -pivot * spare / high - work[index], -pivot * spare / low - work[index]
            if least > 0.0:
                sign, least, most = -1.0, -most, -least
            before = math.exp(log_ndtr(least))
            mass = math.exp(log_ndtr(most)) - before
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
