"""Run steps by hand, which skips what pm.sample compiles, and hold draws against known answers."""

import arviz as az
import numpy as np
from scipy import special, stats

import pymc_augment as pma
from pymc_augment.reading.evaluate import evaluate
from pymc_augment.reading.start import starting_point


def run(model, steps, draws=4000, tune=200, seed=0):
    """Return one chain of each value variable, so on the transformed scale."""
    steps = steps if isinstance(steps, list) else [steps]
    point, chain = starting_point(model), []
    for step, rng in zip(steps, np.random.default_rng(seed).spawn(len(steps)), strict=True):
        (step.set_rng if hasattr(step, "set_rng") else lambda r, s=step: s.setup_chain(r, 0, 0))(
            rng
        )
    for draw in range(tune + draws):
        for step in steps:
            if draw == tune:
                step.stop_tuning()
            point, _ = step.step(point)
        chain.append(point)
    return {name: np.array([point[name] for point in chain[tune:]]) for name in point}


def drive(model, steps, draws=4000, seed=0):
    """Return the same from `pma.sample`: the second of two chains."""
    options = {"progressbar": False, "compute_convergence_checks": False}
    options |= {"chains": 2, "cores": 2, "idata_kwargs": {"include_transformed": True}}
    result = pma.sample(draws, step=steps, model=model, random_seed=seed, **options)
    return {value.name: result.posterior[value.name].values[1] for value in model.value_vars}


def as_matrix(chain):
    """Return draws x parameters, in the order of the chain's variables."""
    return np.column_stack([values.reshape(len(values), -1) for values in chain.values()])


def log_density(model):
    """Return the model's own log density as a function of one flat vector, without compiling."""
    graph, start = model.logp(), starting_point(model)
    values = [model.rvs_to_values[rv] for rv in model.free_RVs]
    edges = np.cumsum([start[value.name].size for value in values])

    def at(vector):
        parts = zip(values, np.split(vector, edges[:-1]), strict=True)
        givens = {v: part.reshape(start[v.name].shape).astype(v.dtype) for v, part in parts}
        return float(evaluate([graph], givens)[0])

    return at


def grid_moments(log_densities, *axes):
    """Return means and sds by quadrature; ``log_densities`` takes points x dimensions."""
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    weights = special.softmax(log_densities(points.reshape(-1, len(axes))))
    on_grid = weights.reshape(points.shape[:-1])
    for axis in range(len(axes)):
        assert np.take(on_grid, [0, -1], axis).sum() < 1e-4, "the grid cuts the posterior off"
    points = points.reshape(-1, len(axes))
    mean = weights @ points
    return mean, np.sqrt(weights @ (points - mean) ** 2)


def errors_from(draws, mean, sd, reference_ess=np.inf):
    """Return the largest gap in a mean or a variance, in Monte Carlo errors, and the least ESS."""
    standard = (np.reshape(draws, (len(draws), -1)) - np.ravel(mean)) / np.ravel(sd)
    gaps, sizes = [], []
    for series in (*standard.T, *(standard.T**2 - 1)):
        sizes.append(float(az.ess(series[None], method="mean")))
        gaps.append(abs(series.mean()) / series.std() / np.sqrt(1 / sizes[-1] + 1 / reference_ess))
    return np.max(gaps), np.min(sizes)


def assert_moments(draws, mean, sd, min_ess=200, reference_ess=np.inf):
    """Fail on a wrong or stuck chain; a right one fails about once in 10,000 seeds."""
    gap, ess = errors_from(draws, mean, sd, reference_ess)
    assert ess >= min_ess, f"ESS {ess:.0f}"
    limit = stats.t.isf(1e-4 / (4 * np.size(mean)), min(ess, 1e6) / 4)
    assert gap < limit, f"{gap:.1f} Monte Carlo errors from the exact moments"
