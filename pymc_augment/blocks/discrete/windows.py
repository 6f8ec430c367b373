"""Integers of no modest range, such as a population's size, summed over a few values at a time.

Each draw lays a *window* of evenly spaced values over each, with the present one at a uniform place
in it. Every value of a window would have given that window with the same chance. So given the
windows, the integers are labels with the model's own density, and all that is exact for
labels is exact for them.
"""

from functools import partial

import numpy as np

from pymc_augment.blocks.discrete.forest import Labels
from pymc_augment.calls.flow import Arrays, Call
from pymc_augment.compiling import Array, kernel
from pymc_augment.variates.stream import next_uniform

WIDTH = 12
"""The least number of values in a window."""
_OF_ONE, _OF_ANY = 0.2, 0.1  # The chances of a stride of one, and of one of any size.
_MOST_DOUBLINGS = 24
_FAR = 0.25  # Of a window. Tuning aims at such a jump in about two draws of five.


class Windows:
    """Places the windows of some of a forest's labels.

    Attributes
    ----------
    doublings : ndarray
        The log to base two of each one's usual stride, which tuning adapts.
    """

    def __init__(self, labels: Labels, chosen: Array, context: Array, tuning: Array) -> None:
        self._labels, self._chosen, self._tuning = labels, chosen.astype(np.int64), tuning
        self._context, self.doublings = context.reshape(2, -1), np.zeros(chosen.size)
        self._old = np.full(chosen.size, np.nan)

    def placing(self) -> Call:
        """Return a call that lays the windows, and writes them to the tape's context."""
        return partial(_place, self._arrays(), self._context, self._labels.buffers.stream)

    def learning(self) -> Call:
        """Return a call that follows a draw, and while tuning adapts the strides."""
        return partial(_learn, self._arrays(), self._tuning)

    def _arrays(self) -> tuple:
        labels = self._labels
        of_labels = labels.first, labels.stride, labels.buffers.values
        return labels.forest.states, self._chosen, of_labels, self.doublings, self._old


@kernel
def _place(arrays: Arrays, context: Array, stream: Array) -> None:
    states, chosen, (first, stride, values), doublings, old = arrays
    for n, label in enumerate(chosen):
        chance, noise, old[n] = next_uniform(stream), next_uniform(stream), np.nan
        if chance < _OF_ONE:
            stride[label] = 1.0
        elif chance < _OF_ONE + _OF_ANY:
            stride[label] = np.floor(2.0 ** (_MOST_DOUBLINGS * noise**2))
        else:
            stride[label], old[n] = np.floor(2.0 ** (doublings[n] + noise)), values[label]
        first[label] = values[label] - stride[label] * np.floor(states * next_uniform(stream))
        context[0, n], context[1, n] = first[label], stride[label]


@kernel
def _learn(arrays: Arrays, tuning: Array) -> None:
    states, chosen, (_, stride, values), doublings, old = arrays
    for n, label in enumerate(chosen):
        if tuning[0] and not np.isnan(old[n]):
            is_far = abs(values[label] - old[n]) >= _FAR * states * stride[label]
            doublings[n] = min(max(doublings[n] + (0.45 if is_far else -0.3), 0), _MOST_DOUBLINGS)
