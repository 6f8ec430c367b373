"""Look for the modes of a small density, from many more starts than there are chains.

What is found only ever shapes a proposal or a warning.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_augment.blocks.summed import fits
from pymc_augment.blocks.summed.summation import Summation
from pymc_augment.compiling import Array
from pymc_augment.costs import PRODUCT
from pymc_augment.kernels.mixed_t import MixedT, standard_t

STEPS = 50
"""The gradients that the climb from one start may take."""
LEAST_SHARE = 0.01
"""Of the mass, for a mode to count as heavy."""
_OWN_STARTS = 2  # From each chain's draws.
_NEAREST, _FURTHEST, _USUAL_RANGE = 4.0, 500.0, 3.0  # The first two are in a chain's sds.
_SAME_HEIGHT, _FAR_BELOW, _MOST_POLISHED = 0.02, 25.0, 12
_SAME_PLACE = 4.0  # A squared distance, in sds.
_LEAST_DIP, _EVEN_SHARE = 1.0, 0.1
_NUMPY_ROW = 1000  # Nanoseconds.
_WEIGHED = 200  # Draws of an importance sample.


class Mode(NamedTuple):
    """A peak of the log density, the normal around it, and its log mass up to a constant.

    It ``is_visited`` if the climb from some chain's draw ended there.
    """

    height: float
    fit: fits.Fit
    is_visited: bool
    log_mass: float = -np.inf


def modes_of(
    density: Summation,
    draws: Array,
    usual_start: Array,
    count: int,
    rng: np.random.Generator,
    is_symmetric: bool,
) -> list[Mode]:
    """Return the modes that are visited or have a real share of the mass, the heaviest first.

    ``draws`` are chains x draws x parameters, and ``count`` more starts lie far from those. If the
    density ``is_symmetric``, as under a mixture's numbering, modes of one height count as one.
    """

    def is_known(point: Array, height: float) -> bool:
        level = (mode.fit for mode in found if abs(mode.height - height) < _SAME_HEIGHT)
        return any(is_symmetric or _squares(fit, point) < _SAME_PLACE for fit in level)

    sds = np.maximum(draws.std(axis=1).min(axis=0), 1e-12)
    own = np.vstack([chain[rng.integers(len(chain), size=_OWN_STARTS)] for chain in draws])
    far = _far_starts(draws[0].mean(axis=0), sds, usual_start, count, rng)
    ends, heights = _climbed(density, np.vstack([own, far]), sds)
    # A chain's own mode stands for its images, so those ends come first.
    order = np.r_[np.arange(len(own)), len(own) + np.argsort(-heights[len(own) :])]
    found, polished = list[Mode](), 0
    for number, end, height in zip(order, ends[order], heights[order], strict=True):
        is_visited = number < len(own)
        if is_known(end, height) or not (is_visited or height > heights.max() - _FAR_BELOW):
            continue
        fit, log_mass = fits.climbed(density, fits.Fit(end, np.diag(sds)))
        peak = float(log_mass - np.linalg.slogdet(fit.root)[1])
        if np.isfinite(peak) and not is_known(fit.centre, peak):
            found.append(Mode(peak, fit, is_visited))
        polished += 1
        if not is_visited and polished >= _MOST_POLISHED:
            break
    if len(found := _apart(density, found)) < 2:
        return found
    found = sorted((_weighed(density, mode, rng) for mode in found), key=lambda m: -m.log_mass)
    are_heavy = shares(found) > LEAST_SHARE
    return [mode for mode, heavy in zip(found, are_heavy, strict=True) if heavy or mode.is_visited]


def work_of_a_start(density: Summation) -> float:
    """Count the work of one climb, in nanoseconds."""
    size = density.point.position.size
    return STEPS * (density.gradient_work + _NUMPY_ROW + 2 * PRODUCT * size**3)


def shares(modes: list[Mode]) -> Array:
    """Return each mode's share of the mass, roughly."""
    return np.asarray(special.softmax([mode.log_mass for mode in modes]))


def nearest(modes: list[Mode], draws: Array) -> Array:
    """Return the number of the mode to which each draw belongs, along the last axis but one."""
    log_densities, lightest = [], modes[0].log_mass + np.log(LEAST_SHARE)
    for mode in modes:
        log_height = max(mode.log_mass, lightest) - np.linalg.slogdet(mode.fit.root)[1]
        log_densities.append(log_height - _squares(mode.fit, draws) / 2)
    return np.argmax(log_densities, axis=0)


def are_images(modes: list[Mode]) -> bool:
    """Say whether all are one mode with its entries reordered or negated, as by a factor's sign."""
    sizes, first = np.sort(np.abs([mode.fit.centre for mode in modes])), modes[0]
    are_level = all(abs(mode.height - first.height) < _SAME_HEIGHT for mode in modes)
    return are_level and np.ptp(sizes, axis=0).max() < np.linalg.norm(first.fit.root, 2) / 2


def mixture_of(modes: list[Mode]) -> MixedT:
    """Return a t around each mode, to propose from."""
    centres, roots = map(np.array, zip(*(mode.fit for mode in modes), strict=True))
    mixture, weights = standard_t(*centres.shape), shares(modes)
    weights = (1 - _EVEN_SHARE) * weights + _EVEN_SHARE / len(modes)
    mixture.set(centres, roots, weights, _freedom(centres.shape[1]))
    return mixture


def _freedom(size: int) -> float:
    return size + 3.0


def _squares(fit: fits.Fit, points: Array) -> Array:
    return np.asarray((((points - fit.centre) @ np.linalg.inv(fit.root).T) ** 2).sum(axis=-1))


def _far_starts(
    centre: Array, sds: Array, usual_start: Array, count: int, rng: np.random.Generator
) -> Array:
    """Most lie at all distances from a chain, in one entry or all; the rest around the start."""
    pairs, size = count // 6, centre.size
    few, every, near_start = rng.normal(size=(3, pairs, size))
    few = np.sign(few) * (np.abs(few) == np.abs(few).max(axis=1, keepdims=True))
    distances = np.geomspace(_NEAREST, _FURTHEST, 2 * pairs).reshape(pairs, 2).T[..., None]
    from_chain = np.vstack(distances * [few, every] * sds)
    near_start *= np.maximum(np.abs(centre - usual_start), _USUAL_RANGE) * rng.random((pairs, 1))
    around = centre + from_chain, centre - from_chain
    return np.vstack([*around, usual_start + near_start, usual_start - near_start])


def _climbed(density: Summation, starts: Array, sds: Array) -> tuple[Array, Array]:
    """Return the ends of BFGS climbs and their heights. All take a step together."""
    points, size = starts.copy(), sds.size
    heights, gradients = _at(density, points)
    inverses, lengths = np.tile(np.diag(sds**2), (len(points), 1, 1)), np.ones(len(points))
    for _ in range(STEPS):
        directions = np.einsum("nij,nj->ni", inverses, gradients)
        promises = np.einsum("ni,ni->n", directions, gradients)
        if (np.isfinite(heights) & (promises * lengths < _SAME_HEIGHT / 100)).all():
            break
        # A start with no density goes halfway back to the first, which is a chain's draw.
        is_lost = ~np.isfinite(heights)[:, None]
        steps = np.where(is_lost, (starts[0] - points) / 2, lengths[:, None] * directions)
        new_heights, new_gradients = _at(density, points + steps)
        is_higher, changes = new_heights > heights, gradients - new_gradients
        bends = np.einsum("ni,ni->n", steps, changes)
        learns = is_higher & np.isfinite(heights) & (bends > 0)
        s, y = steps[learns, :, None], changes[learns, None] / bends[learns, None, None]
        mapping = np.eye(size) - s * y
        inverses[learns] = mapping @ inverses[learns] @ mapping.transpose(0, 2, 1)
        inverses[learns] += s * s.transpose(0, 2, 1) / bends[learns, None, None]
        lengths = np.where(is_higher, np.where(learns, 1.0, 4 * lengths), lengths / 5)
        moves = is_higher | is_lost[:, 0]
        lengths[is_lost[:, 0]] = 1.0
        points[moves] += steps[moves]
        heights[moves], gradients[moves] = new_heights[moves], new_gradients[moves]
    return points, heights


def _at(density: Summation, points: Array) -> tuple[Array, Array]:
    heights, gradients = density.at(np.nan_to_num(points))
    is_usable = np.isfinite(heights) & np.isfinite(gradients + points).all(axis=1)
    return np.where(is_usable, heights, -np.inf), np.where(is_usable[:, None], gradients, 0.0)


def _apart(density: Summation, modes: list[Mode]) -> list[Mode]:
    """Drop each that a straight line joins to a higher one with no real dip, as on a ridge."""
    kept, along = list[Mode](), np.linspace(0, 1, 17)[:, None]
    for mode in sorted(modes, key=lambda mode: -mode.height):
        lines = (mode.fit.centre + along * (other.fit.centre - mode.fit.centre) for other in kept)
        lowest = (density.at(line, with_gradients=False)[0].min() for line in lines)
        if not any(height > mode.height - _LEAST_DIP for height in lowest):
            kept.append(mode)
    return kept


def _weighed(density: Summation, mode: Mode, rng: np.random.Generator) -> Mode:
    """Fit a mode's moments and its mass by importance sampling, which no false peak survives."""
    freedom = _freedom(mode.fit.centre.size)
    fit = fits.matched(density, mode.fit, freedom, _WEIGHED, rng)[0]
    log_weights = fits.importance_sample(density, fit, freedom, _WEIGHED, rng)[1]
    log_mass = special.logsumexp(log_weights) + np.linalg.slogdet(fit.root)[1]
    return mode._replace(fit=fit, log_mass=float(log_mass))
