"""Hamiltonian paths around a fitted normal, for parameters too many to be accepted whole.

In the fit's standard units, the motion under the fit itself is a rotation. Only the density's
excess over the fit gives kicks (Shahbaba, Lan, Johnson and Neal, 2014), so two or three steps often
make the quarter turn that NUTS needs a dozen for.
"""

import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from pymc_augment.blocks.hidden import Hidden
from pymc_augment.blocks.summed.moves import SummedMove, Workshop
from pymc_augment.blocks.summed.proposals import MOST_ENTRIES, Proposal
from pymc_augment.calls.flow import Arrays, Calls, Into, When, While, cell, copying
from pymc_augment.chain.learnt import Learnt
from pymc_augment.compiling import Array, summing_kernel
from pymc_augment.costs import CALL, PRODUCT
from pymc_augment.kernels import hamiltonian
from pymc_augment.kernels.hamiltonian import LONGEST_STEP
from pymc_augment.kernels.nuts import Point
from pymc_augment.sums import dot

LEAST_ENTRIES = 40  # With fewer, whole proposals and NUTS do as well.
_EARLY = 48  # Draws.
_ACCEPTANCE = 0.9  # With longer steps, a chain sticks in the tails.


@dataclass(eq=False)
class Path(Learnt):
    """The very `Proposal` that `SummedProposals` fits, and the ``cells`` with the step's length."""

    proposal: Proposal
    cells: Array = field(default_factory=hamiltonian.new_path)


class SummedPaths(SummedMove[Path]):
    """Follow one path of about a quarter turn, and accept its end on the energy."""

    counts = (0, 1, 2, 3, 4)

    @staticmethod
    def applies(size: int, hidden: Hidden) -> bool:
        """Numbers that are held shift the density in every draw, away from any one fit."""
        return LEAST_ENTRIES <= size <= MOST_ENTRIES and not hidden.is_held

    def __init__(self, shop: Workshop, learnt: Path) -> None:
        super().__init__(shop, learnt)
        self.choose(0)

    def choose(self, variant: int) -> None:
        size = self.shop.summation.point.position.size
        step = self.shop.summation.gradient_work + 6 * CALL + 2 * PRODUCT * size**2
        self.work = step * (1.5 + hamiltonian.usual_steps(self.learnt.cells))

    def observe(self, refit: bool) -> None:
        """Steps that were shortened on the way to the bulk say little of a fit made there."""
        if refit and self.shop.draws() <= _EARLY:
            cells = self.learnt.cells
            cells[LONGEST_STEP] = max(cells[LONGEST_STEP], hamiltonian.FIRST_STEP_SIZE)

    def persistence(self, refreshed: Array, counts: Array) -> Array:
        """The watched entries' jumps are noisy, and a quarter turn renews all alike."""
        typical = np.where(refreshed < refreshed.mean() / 2, refreshed, refreshed.mean())
        return super().persistence(typical, counts)

    def bind(self) -> Calls:
        point, controls, path = self.shop.summation.point, self.shop.controls, self.learnt.cells
        mixture, is_going = self.learnt.proposal.mixture, cell()
        fit = mixture.centres[0], mixture.roots[0], mixture.whiteners[0]
        deviates, momentum, force, saved = np.zeros((4, point.position.size))
        saved_density = cell()
        kicking: Calls = [
            *self.shop.target.calls,
            *self.shop.summation.differentiating,
            Into(path[hamiltonian.LOG_DENSITY :], partial(_excess, fit, point, deviates, force)),
            Into(is_going, partial(hamiltonian.kick, path, momentum, force)),
        ]
        turning: Calls = [
            partial(hamiltonian.rotate, path, deviates, momentum),
            partial(_place, fit, deviates, point.position),
        ]
        undoing = [copying(saved, point.position), copying(saved_density, point.log_density)]
        following: Calls = [
            copying(point.position, saved),
            copying(point.log_density, saved_density),
            partial(_standardise, fit, point.position, force, deviates),
            partial(hamiltonian.launch, path, momentum, controls.stream),
            *kicking,
            While(is_going, [*turning, *kicking]),
            Into(is_going, partial(hamiltonian.accept, path, controls.stream)),
            When(is_going, [], otherwise=undoing),
            partial(hamiltonian.note, path, cell(_ACCEPTANCE), controls.tuning, np.zeros(2)),
        ]
        return [When(self.learnt.proposal.is_on, following)]


@summing_kernel
def _standardise(fit: Arrays, position: Array, work: Array, out: Array) -> None:
    centre, _, whitener = fit
    for i in range(out.size):
        work[i] = position[i] - centre[i]
    for i in range(out.size):
        out[i] = dot(whitener[i], work)


@summing_kernel
def _place(fit: Arrays, deviates: Array, out: Array) -> None:
    centre, root, _ = fit
    for i in range(out.size):
        out[i] = centre[i] + dot(root[i], deviates)


@summing_kernel
def _excess(fit: Arrays, point: Point, deviates: Array, force: Array) -> float:
    """Write the excess's gradient in the deviates. Return the log density, if that is usable."""
    root = fit[1]
    for k in range(force.size):
        force[k] = deviates[k]
    for i in range(force.size):
        row, slope = root[i], point.gradient[i]
        for k in range(force.size):
            force[k] += slope * row[k]
    return point.log_density[0] if dot(force, force) < math.inf else -math.inf
