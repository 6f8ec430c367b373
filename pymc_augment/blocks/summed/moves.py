"""What the moves of a summed block share, and the one that swaps two components."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_augment.blocks.summed.summation import Summation
from pymc_augment.calls.flow import Arrays, Calls, cell, copying
from pymc_augment.chain.controls import Controls
from pymc_augment.chain.learnt import Learnt
from pymc_augment.chain.move import Learning, Move
from pymc_augment.compiling import Array, kernel
from pymc_augment.costs import CALL
from pymc_augment.kernels.metropolis import deciding
from pymc_augment.kernels.target import Target
from pymc_augment.variates.stream import next_uniform


class Workshop(NamedTuple):
    """A block as its moves see it. Each finds the summed log density current, and leaves it so.

    ``draws`` counts the chain's draws, and ``scales`` are rough sds of the parameters.
    """

    summation: Summation
    target: Target
    controls: Controls
    follows_others: bool
    draws: Callable[[], int]
    scales: Callable[[], Array]


class SummedMove(Move[Learning]):
    """A Markov kernel for the parameters, on their density with the hidden variables summed out."""

    def __init__(self, shop: Workshop, learnt: Learning) -> None:
        super().__init__(learnt)
        self.shop = shop


@dataclass(eq=False)
class Swaps(Learnt):
    """Square matrices, one under the other, as the three arrays of a matrix in sparse rows."""

    rows: tuple[Array, Array, Array]

    @classmethod
    def of(cls, matrices: Sequence[sparse.csr_array]) -> "Swaps":
        """Return these matrices, each of which must be its own inverse."""
        whole = sparse.vstack(matrices, format="csr")
        return cls((whole.indptr.astype(np.int64), whole.indices.astype(np.int64), whole.data))


class SwapMove(SummedMove[Swaps]):
    """Exchange the parameters of two components, picked at random, and accept on the density.

    Each swap is linear and its own inverse, so it has no Jacobian. Where the priors tell components
    apart only weakly, this gives each way of numbering them its due share of the draws.
    """

    counts = (1,)

    def __init__(self, shop: Workshop, learnt: Swaps) -> None:
        super().__init__(shop, learnt)
        self.work = shop.summation.value_work + 5 * CALL

    def persistence(self, refreshed: Array, counts: Array) -> Array:
        """Its jumps are long, but the next one undoes them."""
        return np.ones((len(counts), refreshed.size))

    def bind(self) -> Calls:
        point, stream = self.shop.summation.point, self.shop.controls.stream
        saved, current = np.empty(point.position.size), cell()
        undoing = [copying(saved, point.position), copying(current, point.log_density)]
        return [
            copying(point.position, saved),
            copying(point.log_density, current),
            partial(_swap, self.learnt.rows, saved, stream, point.position),
            *self.shop.target.calls,
            *deciding(point.log_density, current, stream, np.zeros(2), if_rejected=undoing),
        ]


@kernel
def _swap(rows: Arrays, old: Array, stream: Array, out: Array) -> None:
    """Apply one of the swaps, or none, since a sure one in every draw would give a cycle."""
    starts, columns, entries = rows
    count = (starts.size - 1) // old.size
    chosen = int(next_uniform(stream) * (count + 0.5))
    if chosen == count:
        return
    for i in range(old.size):
        row, out[i] = chosen * old.size + i, 0.0
        for n in range(starts[row], starts[row + 1]):
            out[i] += entries[n] * old[columns[n]]
