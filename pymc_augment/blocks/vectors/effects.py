"""Groups of normal effects under a likelihood that is only nearly normal in them.

A quadratic stands in for each group's log likelihood. With the prior it gives the group a normal
for any parameters, and the effects keep their standard *deviates* under that while the parameters
move. The density is always the model's own, so a poor quadratic costs only speed.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pymc_augment.blocks.hidden import Buffers
from pymc_augment.blocks.summed.moves import SummedMove, Workshop
from pymc_augment.blocks.vectors.groups import Groups, Layout
from pymc_augment.blocks.vectors.regions import packed
from pymc_augment.calls.flow import Arrays, Call, Calls, Into, copying, flat, run
from pymc_augment.chain.learnt import Learnt
from pymc_augment.compiling import Array, kernel, lean_kernel
from pymc_augment.gaussian.threads import serial_blas
from pymc_augment.variates.elementary import log
from pymc_augment.variates.normal import fill_normal
from pymc_augment.variates.stream import next_uniform

_FREEDOM, _SPREAD = 3, 0.95  # Of the t that is proposed.
_ARE_STEPS = 1.0, 0.0, 1.0, 0.0, 0.0  # A step from where it is leads a group out of a long tail.
_MOST_ROUNDS, _POINTS_EACH, _DAMPING, _LONGEST_STEP = 8, 3, 0.7, 1.5


class NearlyNormal(Groups):
    """The end of the tape's context is slots x groups of deviates, and then the `quadratic`.

    The tape adds each group's log density. Then come its *anchors*, the linear functions of its
    effects that the quadratic is in: their values at zero, and their slopes.

    Attributes
    ----------
    quadratic : ndarray
        Each group's slopes at anchors of zero, and then its precision matrix, down a column.
    """

    def __init__(self, layout: Layout, buffers: Buffers) -> None:
        super().__init__(layout, buffers)
        slots, count = layout.entries.shape
        context = buffers.context[-slots * (slots + 2) * count :].reshape(-1, count)
        self.deviates, self.quadratic = context[:slots], context[slots:]
        self._place, self.is_held = self._place._replace(deviates=self.deviates), True
        self.of_groups = self._rest[0]

    def anchors(self) -> tuple[Array, Array]:
        """Return each group's anchors at deviates of zero, and their slopes in the deviates."""
        slots, count = self.deviates.shape
        root = np.zeros((count, slots, slots))
        root[:, *np.tril_indices(slots)] = self._region.root.T
        slopes = self._rest[1 + slots :].T.reshape(count, slots, slots)
        at_zero = self._rest[1 : 1 + slots].T[..., None]
        return at_zero + slopes @ self._means.T[..., None], slopes @ root

    def weighting(self) -> Calls:
        self.buffers.weights[0] = 1.0
        return []

    def holding(self) -> Calls:
        return [*self._whitening(), *self.summing()]

    def drawing(self) -> Calls:
        return [*self._writing(), *self._weighing()]

    def log_density(self, values: Array) -> float:
        found = super().log_density(values)
        run(self._whitening())
        return found

    def _whitening(self) -> Calls:
        return [*super()._whitening(), self.buffers.forwards]

    def _weighing(self) -> Calls:
        arrays = self._region.root, self.deviates
        return [Into(self.buffers.joint, partial(_without_jacobian, self.buffers.tables, arrays))]


@dataclass(eq=False)
class Quadratic(Learnt):
    """A copy of `NearlyNormal.quadratic`."""

    table: Array


class GroupProposals(SummedMove[Quadratic]):
    """Propose every group's deviates in one pass over the rows, and judge each by itself."""

    counts = (1,)

    def __init__(self, shop: Workshop, learnt: Quadratic) -> None:
        super().__init__(shop, learnt)
        assert isinstance(shop.summation.hidden, NearlyNormal)
        self._effects = shop.summation.hidden
        self._effects.quadratic[:] = learnt.table
        self.work = (len(_ARE_STEPS) + 2) * shop.summation.value_work

    def bind(self) -> Calls:
        effects, summation, stream = self._effects, self.shop.summation, self.shop.controls.stream
        kept, current = np.zeros(effects.deviates.shape), np.zeros(effects.of_groups.size)
        noise = np.zeros((len(kept) + _FREEDOM, current.size))
        arrays, trials = (effects.deviates, effects.of_groups, kept, current), list[Call]()
        for is_a_step in _ARE_STEPS:
            trials += [
                partial(fill_normal, stream, flat(noise)),
                partial(_propose, noise, kept, is_a_step, effects.deviates),
                summation.passes.forwards,
                partial(_judge, arrays, is_a_step, stream),
            ]
        return [
            *summation.renewing,
            copying(effects.deviates, kept),
            copying(effects.of_groups, current),
            *trials,
            copying(kept, effects.deviates),
            *self.shop.target.calls,
        ]

    def observe(self, refit: bool) -> None:
        rng = np.random.default_rng(self.shop.controls.stream[0])
        with serial_blas(), np.errstate(all="ignore"):
            for done in range(_MOST_ROUNDS * (refit or not self.learnt.table.any())):
                if self._refit(rng) < _LONGEST_STEP and done:
                    break
        run(self.shop.summation.holding)  # The effects stay where they were.

    def _refit(self, rng: np.random.Generator) -> float:
        """Improve the quadratic, and return how many sds the furthest group asked to move."""
        effects, table = self._effects, self.learnt.table
        effects.quadratic[:] = wanted = self._regressed(rng)
        before, slopes = effects.anchors()
        if not np.isfinite(slopes).all():
            effects.quadratic[:] = table
            return 0.0
        self.shop.summation.passes.forwards()
        # Where a likelihood is nearly linear, a whole step overshoots by far.
        steps = np.linalg.norm(
            np.linalg.pinv(slopes) @ (effects.anchors()[0] - before), axis=(1, 2)
        )
        table += np.nan_to_num(np.minimum(1, _LONGEST_STEP / steps) * (wanted - table))
        effects.quadratic[:] = table
        return float(steps.max())

    def _regressed(self, rng: np.random.Generator) -> Array:
        """Regress the log density on the deviates' powers (Salimans and Knowles, 2013)."""
        effects, slots = self._effects, len(self._effects.deviates)
        j, k = np.triu_indices(slots)
        noise = rng.normal(size=(_POINTS_EACH * (j.size + slots + 1) // 2 + 4, slots))
        noise, heights = np.vstack([noise, -noise]), []
        for point in noise:
            effects.deviates[:] = point[:, None]
            self.shop.summation.passes.forwards()
            heights.append(effects.of_groups + point @ point / 2)
        design = np.column_stack([np.ones(len(noise)), noise, noise[:, j] * noise[:, k]])
        found = (np.linalg.pinv(design) @ np.array(heights)).T
        curvature = np.zeros((len(found), slots, slots))
        curvature[:, j, k] = -found[:, 1 + slots :]
        anchors, to_anchors = effects.anchors()
        if not (np.isfinite(found).all() and np.isfinite(to_anchors).all()):
            return self.learnt.table
        back = np.linalg.pinv(to_anchors, rcond=1e-6).swapaxes(1, 2)
        table = self.learnt.table
        precision = table[slots:].T.reshape(-1, slots, slots)
        slope = table[:slots].T[..., None] - precision @ anchors
        slope = slope + _DAMPING * back @ found[:, 1 : 1 + slots, None]
        change = back @ (curvature + curvature.swapaxes(1, 2)) @ back.swapaxes(1, 2)
        values, vectors = np.linalg.eigh(precision + _DAMPING * change)
        precision = (vectors * np.maximum(values, 0)[:, None]) @ vectors.swapaxes(1, 2)
        return np.vstack(
            [(slope + precision @ anchors)[..., 0].T, precision.reshape(-1, slots**2).T]
        )


@kernel
def _without_jacobian(tables: Array, arrays: Arrays) -> float:
    (root, deviates), total = arrays, tables[0]
    for j in range(deviates.shape[0]):
        for i in range(deviates.shape[1]):
            total -= log(root[packed(j, j), i])
    return total if total < np.inf else -np.inf


@lean_kernel
def _propose(noise: Array, kept: Array, is_a_step: float, out: Array) -> None:
    slots = out.shape[0]
    for i in range(out.shape[1]):
        squares = 0.0
        for j in range(slots, slots + _FREEDOM):
            squares += noise[j, i] * noise[j, i]
        scale = _SPREAD * np.sqrt(_FREEDOM / squares)
        for j in range(slots):
            out[j, i] = is_a_step * kept[j, i] + scale * noise[j, i]


@lean_kernel
def _judge(arrays: Arrays, is_a_step: float, stream: Array) -> None:
    proposed, of_proposed, kept, of_kept = arrays
    for i in range(of_kept.size):
        new = old = _FREEDOM * _SPREAD * _SPREAD
        for j in range(kept.shape[0]):
            new += proposed[j, i] * proposed[j, i]
            old += kept[j, i] * kept[j, i]
        log_ratio = of_proposed[i] - of_kept[i]
        if not is_a_step:
            log_ratio += (_FREEDOM + kept.shape[0]) / 2 * log(new / old)
        if log(next_uniform(stream)) < log_ratio:
            of_kept[i] = of_proposed[i]
            for j in range(kept.shape[0]):
                kept[j, i] = proposed[j, i]
