"""Independence proposals for the parameters, judged with the hidden variables summed out."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import sparse, special

from pymc_augment.blocks.summed import fits
from pymc_augment.blocks.summed.moves import SummedMove, Workshop
from pymc_augment.calls.flow import Calls, When, cell, run
from pymc_augment.chain.learnt import Learnt
from pymc_augment.compiling import Array, kernel
from pymc_augment.costs import CALL, PRODUCT
from pymc_augment.gaussian.threads import serial_blas
from pymc_augment.kernels.mixed_t import MixedT, proposing, standard_t

MOST_ENTRIES, _MOST_FOR_PLACES = 120, 30
_FIRST_FIT = 24  # Draws of NUTS alone, in which a chain finds a mode of its own.
_GOOD_ACCEPTANCE, _HOPELESS = 0.5, 0.02
_MATCHING_WORK, _MATCHED_EACH = 4e6, 120  # For a round: nanoseconds, and proposals an entry.
_NEGLIGIBLE, _MOST_COMPONENTS, _EVEN_SHARE = 14.0, 32, 0.1
_MOST_IMAGES = 24
_TAIL_POWER = 1.25  # A state in a tail is left less often than the mean one.


@dataclass(eq=False)
class Proposal(Learnt):
    """A mixture, a cell that is on once it is in use, and its tally since it was last fitted.

    A chain's own fit is its first component. The others are the ``images`` of that.
    """

    mixture: MixedT
    images: Array = field(default_factory=lambda: np.empty(0))
    is_on: Array = field(default_factory=cell)
    tally: Array = field(default_factory=lambda: np.zeros(2))


class _Proposals(SummedMove[Proposal]):
    def __init__(self, shop: Workshop, learnt: Proposal) -> None:
        super().__init__(shop, learnt)
        components, size = learnt.mixture.centres.shape
        of_mixture = (1 + components) * (CALL / 4 + size * (4 + PRODUCT * size))
        self.work = shop.summation.value_work + CALL + of_mixture
        self.setup_work = CALL + of_mixture

    def bind(self) -> Calls:
        learnt, controls, tally = self.learnt, self.shop.controls, np.zeros(2)
        position, target = self.shop.summation.point.position, self.shop.target
        trials = proposing(learnt.mixture, position, target, controls.runs, controls.stream, tally)
        noting = partial(_note, tally, controls.marginal_tally, learnt.tally)
        return [When(learnt.is_on, [*trials, noting])]

    def persistence(self, refreshed: Array, counts: Array) -> Array:
        """An acceptance renews every entry, so their mean is a steadier measure than each."""
        accepted, proposed = self.learnt.tally
        rate = accepted / (proposed + 1)
        if self.shop.follows_others or refreshed.min() < rate / 8:  # Some mode is out of reach.
            rate = min(rate, refreshed.mean())
        return np.ones(refreshed.size) * (1 - rate**_TAIL_POWER) ** counts


class SummedProposals(_Proposals):
    """Propose all the parameters from a t, which each chain fits around its own position."""

    counts = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
    first_count = 2

    @staticmethod
    def blank(size: int, swaps: Sequence[sparse.csr_array]) -> Proposal:
        """Return what a chain starts from, with an image for each numbering that swaps reach."""
        images = [np.eye(size)]
        for image in images:  # The list grows as it is read.
            for new in (swap @ image for swap in swaps):
                if len(images) < _MOST_IMAGES and not any(np.allclose(new, old) for old in images):
                    images.append(new)
        return Proposal(standard_t(len(images), size), np.array(images))

    def observe(self, refit: bool) -> None:
        learnt, shop = self.learnt, self.shop
        rate = learnt.tally[0] / (learnt.tally[1] + 1)
        if not refit or shop.draws() < _FIRST_FIT or rate > _GOOD_ACCEPTANCE:
            return
        if rate < _HOPELESS and shop.draws() > 10 * _FIRST_FIT:
            return
        position = shop.summation.point.position
        here = position.copy()
        with serial_blas(), np.errstate(all="ignore"):
            self._fit(self._first_guess(here))
        position[:] = here
        run(shop.target.calls)

    def _first_guess(self, here: Array) -> fits.Fit:
        """Return the last fit, unless the chain has left it."""
        mixture = self.learnt.mixture
        deviates = mixture.whiteners[0] @ (here - mixture.centres[0])
        if self.learnt.is_on[0] and deviates @ deviates < 2 * here.size + 4:
            return fits.Fit(mixture.centres[0].copy(), mixture.roots[0].copy())
        return fits.Fit(here, np.diag(self.shop.scales()) / 2)

    def _fit(self, fit: fits.Fit) -> None:
        density, size, learnt = self.shop.summation, fit.centre.size, self.learnt
        rng = np.random.default_rng(self.shop.controls.stream[0])
        fit, freedom = fits.averaged(density, fit, rng), 3.0 * size + 3
        count = int(min(_MATCHING_WORK / self.work, _MATCHED_EACH * size))
        for _ in range(3 if count >= 20 * size else 0):
            fit, efficiency = fits.matched(density, fit, freedom, count, rng)
            if efficiency > 0.6:
                break
            freedom = size + 3.0
        if np.isfinite(fit.centre).all() and np.isfinite(np.linalg.slogdet(fit.root)[1]):
            centres = learnt.images @ fit.centre
            heights = np.maximum(density.at(centres, with_gradients=False)[0], -1e300)
            learnt.mixture.set(centres, learnt.images @ fit.root, _shares(heights), freedom)
            learnt.is_on[0], learnt.tally[:] = 1.0, 0.0


class PlaceProposals(_Proposals):
    """Propose all the parameters from a mixture, with a t for each mode or state of a few labels.

    A knot can hold the lines so tightly that no path leads from one of its states to the next. The
    chains share this fit, which tries every state. They use it only once each has found a mode by
    itself, and one that sits in a mode that the fit lacks will stay there for R-hat to see.
    """

    counts = (1 / 4, 1, 2, 4, 8, 16)

    @staticmethod
    def fitted(shop: Workshop) -> Proposal | None:
        """Return what every chain starts from, if there are such labels."""
        density, found = shop.summation, []
        start = fits.Fit(density.point.position.copy(), 0.1 * np.eye(density.point.position.size))
        if start.centre.size > _MOST_FOR_PLACES or shop.follows_others:
            return None
        last = start
        for place in range(density.hidden.places()):
            density.hidden.hold(place)
            with np.errstate(all="ignore"):
                fit, log_mass = fits.climbed(density, last)
                if not np.isfinite(log_mass) and last is not start:
                    fit, log_mass = fits.climbed(density, start)
            if np.isfinite(log_mass):
                found.append((log_mass, last := fit))
        density.hidden.hold(None)
        density.point.position[:] = start.centre
        if len(found) < 2:
            return None
        found.sort(key=lambda pair: -pair[0])
        likely = [pair for pair in found if pair[0] > found[0][0] - _NEGLIGIBLE]
        log_masses, kept = zip(*_distinct(likely)[:_MOST_COMPONENTS], strict=True)
        mixture = standard_t(len(kept), start.centre.size)
        centres, roots = map(np.array, zip(*kept, strict=True))
        mixture.set(centres, roots, _shares(np.array(log_masses)), start.centre.size + 3.0)
        return Proposal(mixture)

    def observe(self, refit: bool) -> None:
        if self.shop.draws() >= _FIRST_FIT:
            self.learnt.is_on[0] = 1.0


def _shares(log_masses: Array) -> Array:
    return (1 - _EVEN_SHARE) * special.softmax(log_masses) + _EVEN_SHARE / log_masses.size


def _distinct(ranked: list[tuple[float, fits.Fit]]) -> list[tuple[float, fits.Fit]]:
    """Merge each fit into a weightier one of about its size, whose centre is within an sd."""
    kept, whiteners = list[tuple[float, fits.Fit]](), list[Array]()
    for log_mass, fit in ranked:
        for number, ((mass, other), whitener) in enumerate(zip(kept, whiteners, strict=True)):
            is_near = np.linalg.norm(whitener @ (fit.centre - other.centre)) < 1
            if is_near and np.linalg.norm(whitener @ fit.root, 2) < 1.5:
                kept[number] = np.logaddexp(mass, log_mass), other
                break
        else:
            kept.append((log_mass, fit))
            whiteners.append(np.linalg.inv(fit.root))
    return kept


@kernel
def _note(tally: Array, of_draw: Array, of_fit: Array) -> None:
    for i in range(2):
        of_draw[i] += tally[i]
        of_fit[i] += tally[i]
        tally[i] = 0.0
