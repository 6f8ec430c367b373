"""The stage of a `Conditional` that draws shrunk columns."""

from functools import partial

import numpy as np

from pymc_augment.blocks.regression.posterior.description import registers_of
from pymc_augment.blocks.regression.posterior.regression import Regression
from pymc_augment.calls.flow import Calls, Into, When, cell
from pymc_augment.compiling import Array, kernel
from pymc_augment.gaussian.dual import Dual
from pymc_augment.gaussian.scan import INDICATOR
from pymc_augment.gaussian.shrunk import ShrunkBlock, ShrunkColumns
from pymc_augment.kernels.orders import in_either_order
from pymc_augment.kernels.slicing import EVALUATIONS, Slicer
from pymc_augment.kernels.target import Target
from pymc_augment.variates.stream import next_uniform

_MOST_DUAL_ROWS = 5000
_DUAL_SHARE = 0.5  # Of the scans' work, where there are local scales.


def _has_joint_draw(regression: Regression, columns: ShrunkColumns) -> bool:
    rows, kinds = regression.equations[0].design.rows, columns.units.hypers[2]
    return rows < columns.gain.size and rows <= _MOST_DUAL_ROWS and INDICATOR not in kinds


def scales_of_joint_draw(regression: Regression, columns: ShrunkColumns) -> list[int]:
    """Return the global scales that are drawn with all of some shrunk columns integrated out."""
    if not _has_joint_draw(regression, columns):
        return []
    collapsible = regression.roles.collapsible(registers_of(columns))
    return sorted(set(collapsible).intersection(regression.roles.behind_shrunk_columns))


class Shrinking:
    """Each run is a scan, or with more columns than rows, perhaps a joint draw of them all.

    Before that draw, the global scales are sliced with every coordinate integrated out (Johndrow,
    Orenstein and Bhattacharya, 2020). ``score`` is the rows' slope at the present state.
    """

    def __init__(
        self,
        regression: Regression,
        block: ShrunkBlock,
        slicer: Slicer,
        precision: Array,
        score: Array,
    ) -> None:
        self._regression, self._block, self._slicer = regression, block, slicer
        self._precision, self._score = precision, score
        self._scales = scales_of_joint_draw(regression, block.columns)
        self._dual: Dual | None = None
        self.work = scan_work = block.work() + regression.tape.core_work()
        if _has_joint_draw(regression, block.columns):
            self._dual = dual = Dual(block.columns, regression.buffers, precision, score)
            evaluations = 1 + EVALUATIONS * len(self._scales)
            dual_work = evaluations * (dual.work + regression.tape.core_work())
            dual_work += dual.gram_work * (evaluations if len(self._scales) > 1 else 1)
            self._dual_chance = 1.0
            if block.columns.units.hypers.size:  # Only a scan moves the local scales.
                self._dual_chance = 1 / (1 + dual_work / (_DUAL_SHARE * scan_work))
            self.work += self._dual_chance * (dual_work - scan_work)

    def updating(self, reach: Array) -> Calls:
        """Return calls for one run, which goes as far as a cell says."""
        regression, stream, terms = self._regression, self._regression.stream, np.zeros(2)
        running = regression.tape.running(regression.hypers, terms)
        scanning = [*self._block.drawing(self._precision, self._score, reach, stream), *running]
        if (dual := self._dual) is None:
            return scanning
        target = Target([*running, Into(terms[1:], dual.evidence)], terms)
        slices = [
            self._slicer.along(str(hyper), regression.axis(hyper), target, reach)
            for hyper in self._scales
        ]
        jointly: Calls = [
            dual.start,
            *target.calls,
            *in_either_order(slices, stream),
            partial(dual.draw, stream),
        ]
        is_dual = cell()
        choosing = Into(is_dual, partial(_happens, cell(self._dual_chance), stream))
        return [choosing, When(is_dual, jointly, otherwise=scanning)]


@kernel
def _happens(chance: Array, stream: Array) -> float:
    return 1.0 if next_uniform(stream) < chance[0] else 0.0
