"""The stage of a `Conditional` that draws shrunk columns."""

from functools import partial

import numpy as np

from pymc_augment.calls.flow import Calls, Into, When, cell
from pymc_augment.compiling import Array, kernel
from pymc_augment.gaussian.dual import Dual
from pymc_augment.gaussian.scan import INDICATOR
from pymc_augment.gaussian.shrunk import ShrunkBlock
from pymc_augment.posterior.description import registers_of
from pymc_augment.posterior.slicing import EVALUATIONS, Slicer
from pymc_augment.posterior.target import Target
from pymc_augment.variates.stream import next_uniform, toss

_MOST_DUAL_ROWS = 5000
_DUAL_SHARE = 0.5  # Of the scans' work, where there are local scales.


class Shrinking:
    """Each run is a scan, or with more columns than rows, perhaps a joint draw of them all.

    Before that draw, the global scales are sliced with every coordinate integrated out (Johndrow,
    Orenstein and Bhattacharya, 2020). ``score`` is the rows' slope at the present state.
    """

    def __init__(self, block: ShrunkBlock, slicer: Slicer, precision: Array, score: Array) -> None:
        self._block, self._slicer, self._rows = block, slicer, (precision, score)
        regression, columns = slicer.regression, block.columns
        kinds, roles = columns.units.hypers[2], regression.roles
        self._dual, self._chance = None, 0.0
        self.work = block.work() + regression.tape.core_work()
        if block.gain.size > score.size <= _MOST_DUAL_ROWS and INDICATOR not in kinds:
            self._dual = dual = Dual(columns, regression.buffers, precision, score)
            private = roles.private_hypers(registers_of(columns))
            self._scales = sorted(set(private).intersection(roles.global_scales))
            evaluations = 1 + EVALUATIONS * len(self._scales)
            work = evaluations * (dual.work + regression.tape.core_work())
            work += dual.gram_work * (evaluations if len(self._scales) > 1 else 1)
            self._chance = 1 / (1 + work / (_DUAL_SHARE * self.work)) if kinds.size else 1.0
            self.work += self._chance * (work - self.work)

    def updating(self, reach: Array) -> Calls:
        """Return calls for one run, which goes as far as a cell says."""
        regression, terms = self._slicer.regression, np.zeros(2)
        running, stream = regression.tape.running(regression.hypers, terms), regression.stream
        scanning = [*self._block.drawing(*self._rows, reach, stream), *running]
        if (dual := self._dual) is None:
            return scanning
        target, backwards, is_dual = (
            Target([*running, Into(terms[1:], dual.evidence)], terms),
            cell(),
            cell(),
        )
        each = [self._slicer.along(str(hyper), hyper, target, reach) for hyper in self._scales]
        orders = ([call for own in order for call in own] for order in (each[::-1], each))
        jointly: Calls = [
            dual.start,
            *target.calls,
            Into(backwards, partial(toss, stream)),
            *(When(backwards, *orders), partial(dual.draw, stream)),
        ]
        choosing = Into(is_dual, partial(_happens, cell(self._chance), stream))
        return [choosing, When(is_dual, jointly, scanning)]


@kernel
def _happens(chance: Array, stream: Array) -> float:
    return 1.0 if next_uniform(stream) < chance[0] else 0.0
