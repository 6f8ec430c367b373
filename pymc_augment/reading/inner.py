"""Decide which inner parameters move in batches and which together, or leave them to PyMC."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_augment.compiling import Array
from pymc_augment.gaussian.scan import SCALE
from pymc_augment.posterior.description import Description, Inner
from pymc_augment.posterior.locality import find_batches
from pymc_augment.posterior.roles import Roles
from pymc_augment.reading.graph import Unreadable
from pymc_augment.reading.hypers import Hypers
from pymc_augment.reading.limits import MOST_INNER, SMALL
from pymc_augment.reading.priors.coefficient import Coefficient

_BESIDE_STRUCTURE = (
    "it is neither a Gaussian coefficient nor a plain scale, and another step moves an index or a "
    "length in its predictor"
)
_TOO_MANY = (
    f"with it, more than {MOST_INNER} parameters that are not Gaussian coefficients would share "
    "the same rows, and NUTS moves that many better"
)
_FEW = 4


def settle(
    description: Description,
    inner: Inner,
    hypers: Hypers,
    coefficients: Sequence[Coefficient],
    first: bool,
) -> Inner:
    """Complete the result of `sort_hypers`. ``first`` is false for a later reading of the model."""
    if description.design_moves:
        # What a move has learnt must outlast a new reading, so roles are settled by the first.
        if culprits := hypers.owners(inner.hypers if first else inner.entangled):
            raise Unreadable(culprits, _BESIDE_STRUCTURE)
        return Inner()
    positions = {rv: hypers.numbered(rv).ravel() for rv in hypers.variables}
    everywhere = description.tape.hypers_behind(description.prior.nu) | inner.links
    if (residuals := description.prior.residuals) is not None:
        everywhere |= description.tape.hypers_behind(residuals.gain)
    roles = Roles(replace(description, inner=inner))
    inner = replace(inner, hypers=inner.hypers - roles.attended)
    # Scales that several blocks share, such as a few discriminations, have no good move otherwise.
    shared = roles.shared_scales
    wholly_inner = [own for own in positions.values() if inner.hypers.issuperset(own)]
    # Without a moving design or a larger batch, a few do better in proposals of the whole state.
    has_passes = any(own.size > SMALL for own in wholly_inner) or any(
        predictor.moving for predictor in description.predictors
    )
    candidates = [
        own
        for own in positions.values()
        if own.size >= _FEW
        and ((has_passes and inner.hypers.issuperset(own)) or shared.issuperset(own))
        if everywhere.isdisjoint(own)
    ]
    local, batches = find_batches(description, candidates)
    batched = frozenset(hyper for own in local for hyper in own.tolist())
    if len(inner.hypers - batched) > MOST_INNER:
        together = hypers.owners(inner.hypers - batched)
        raise Unreadable([max(together, key=lambda rv: positions[rv].size)], _TOO_MANY)
    split = (_columns(hypers.numbered(rv)) for rv in hypers.owners(batched))
    local = [
        own for sets in split for own in (sets if sets[0].size > 1 else [np.concatenate(sets)])
    ]
    entries = [c.coordinates for c in coefficients if c.sums is None]
    entries += [
        description.prior.kind.size + hypers.numbered(rv)
        for rv in hypers.variables
        if hypers.kind(rv) == SCALE
    ]
    whole = [own for variable in entries for own in _columns(variable)]
    every, entangled = inner.hypers | batched, inner.entangled | batched
    return replace(
        inner, hypers=every, entangled=entangled, local=local, batches=batches, variables=whole
    )


def _columns(entries: Array) -> list[Array]:
    """Split a variable along a short axis, whose entries may each have a role or a transform."""
    entries = np.atleast_1d(np.squeeze(entries))
    axis = int(np.argmin(entries.shape))
    if entries.shape[axis] > _FEW:
        return [entries.ravel()]
    return [np.ravel(own) for own in np.moveaxis(entries, axis, 0)]
