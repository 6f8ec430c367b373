"""A block's evidence where the outcomes lie very many of their errors from zero.

The usual formula holds half the square of that distance, as a term that no scale changes. For a
thousand outcomes near a million, with errors near one, its rounding is as large as all that the
scales do change. The evidence is also the density at the conditional mode times the volume, and
there the likelihood can be measured from an *anchor* near the fit, which leaves that term out.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_augment.calls.flow import Arrays, Call, Calls, Into, When, cell, copying, flat
from pymc_augment.compiling import Array, kernel
from pymc_augment.gaussian.loadings import Buffers

_LARGE = 1e9  # The usual evidence is good to about 1e-6 below this.


class Mode(NamedTuple):
    """How to reach a factored block's conditional mode, and to weigh it.

    Attributes
    ----------
    placing : list of callable
        They put the coordinates at the mode, and bring ``effects`` up to date.
    terms : list of callable
        They return ``-log|L|``, and any log prior but that of independent coordinates.
    scores, curvature, effects : ndarray
        The log likelihood is ``scores'effects - effects'curvature effects / 2``, summed over a
        last axis of levels.
    """

    coordinates: Array
    placing: Calls
    terms: Calls
    scores: Array
    curvature: Array
    effects: Array


class Anchored:
    """Replaces a block's usual evidence if that is large. The state is left as it was."""

    def __init__(self, mode: Mode, buffers: Buffers) -> None:
        self._mode, self._buffers = mode, buffers
        self._is_large, self._anchor = cell(), np.empty(mode.effects.shape)
        self._state, self._effects = np.empty(buffers.state.size), np.empty(mode.effects.shape)

    def starting(self, evidence: Array) -> Calls:
        """Return calls that set the anchor, and then make those of `replacing`.

        Evidences can be compared until these are made again.
        """
        anchoring = self._at_mode([copying(self._mode.effects, self._anchor)])
        deciding = Into(self._is_large, partial(_is_large, evidence))
        return [deciding, When(self._is_large, anchoring), self.replacing(evidence)]

    def replacing(self, evidence: Array) -> Call:
        """Return a call to follow one that has factored, and written the usual evidence."""
        mode, terms = self._mode, np.empty(len(self._mode.terms))
        quadratic = mode.scores, mode.curvature, mode.effects, self._anchor
        weighing = partial(_weigh, quadratic, flat(mode.coordinates), self._buffers, terms)
        summing = [Into(terms[number:], term) for number, term in enumerate(mode.terms)]
        return When(self._is_large, self._at_mode([*summing, Into(evidence, weighing)]))

    def _at_mode(self, calls: Calls) -> Calls:
        pairs = (self._buffers.state, self._state), (self._mode.effects, self._effects)
        saving = [copying(own, saved) for own, saved in pairs]
        return [
            *saving,
            *self._mode.placing,
            *calls,
            *(copying(saved, own) for own, saved in pairs),
        ]


@kernel
def _is_large(evidence: Array) -> float:
    return 1.0 if abs(evidence[0]) > _LARGE else 0.0


@kernel
def _weigh(quadratic: Arrays, coordinates: Array, buffers: Buffers, terms: Array) -> float:
    scores, curvature, effects, anchor = quadratic
    total = 0.0
    for term in terms:
        total += term
    for c in coordinates:
        total -= 0.5 * buffers.precision[c] * buffers.state[c] ** 2
    for j in range(effects.shape[1]):
        for a in range(effects.shape[0]):
            slope = scores[a, j]  # Halfway between the anchor and the mode.
            for b in range(effects.shape[0]):
                slope -= 0.5 * curvature[a, b, j] * (effects[b, j] + anchor[b, j])
            total += slope * (effects[a, j] - anchor[a, j])
    return total
