"""What each optional move gains: ``python -m benchmarks.moves [MODEL ...]``.

It turns off one move at a time, wherever every entry that the move updates has another. Each
model is screened with two seeds. The three on which a move seems to gain most are then run again
with fresh seeds, since the best of many noisy ratios flatters.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from unittest import mock

import numpy as np
import pymc as pm
from scipy.stats import gmean

import pymc_augment as pma
from benchmarks.catalogue import BUILDERS
from benchmarks.measuring import figure, header, inner, least_ess, row
from pymc_augment.blocks.regression import table

DRAWS, MOST_ENTRIES, FINALISTS = 2000, 100, 3
FIRST_SEEDS, FRESH_SEEDS = (1, 2), (3, 4, 5, 6, 7)


def simulated_level():
    """A walk under normal errors that are small beside its steps, which no raced model has."""
    rng = np.random.default_rng(0)
    y = rng.normal(0, 3, 1000).cumsum() + rng.normal(size=1000)
    with pm.Model() as model:
        sd, first = pm.HalfNormal("sd", 3), pm.Normal.dist(0, 5)
        level = pm.GaussianRandomWalk("level", 0, sd, init_dist=first, shape=y.size)
        pm.Normal("y", level, pm.HalfNormal("error", 3), observed=y)
    return model


MODELS = BUILDERS | {"simulated_level": simulated_level}


def rate(model, seeds, without=None):
    """Return the least ESS a second of sampling, for two chains on one core."""
    with mock.patch.object(table, "MOVES", [k for k in table.MOVES if k.__name__ != without]):
        options = {"model": model, "step": pma.auto_step(model), "chains": 2, "cores": 1}
        options |= {"progressbar": False, "compute_convergence_checks": False}
        options["var_names"] = [rv.name for rv in model.free_RVs if rv.dtype.startswith("float")]
        pma.sample(2, tune=2, **options)  # Loads every kernel.
        rates = []
        for seed in seeds:
            posterior = pma.sample(DRAWS, random_seed=seed, **options).posterior.to_dataset()
            long = {dim: size for dim, size in posterior.sizes.items() if dim != "draw"}
            some = {dim: slice(None, None, 1 + size // MOST_ENTRIES) for dim, size in long.items()}
            rates.append(least_ess(posterior.isel(some)) / posterior.attrs["sampling_time"])
    return gmean(rates)


def optional_moves(model):
    """Name the moves that a model's blocks have, and could do without."""
    had, needed = set(), set()
    for step in pma.auto_step(model):
        for binding in step._parts.bindings:
            had |= {type(move) for move in binding.block.moves}
            lines = table.who_moves_what(binding.block.setting)
            for line in lines:
                others = [o.entries for o in lines if o is not line and not o.kind.depends_on_fit]
                is_covered = np.isin(line.entries, np.concatenate([[], *others])).all()
                if line.kind.needs_no_fit or not is_covered:
                    needed.add(line.kind)
    return [kind.__name__ for kind in table.MOVES if kind in had - needed]


def gains(name, moves=None, seeds=FIRST_SEEDS):
    """Return the ratio of a model's rates with and without each of some moves, or of all."""
    model = inner(MODELS[name]())
    moves = optional_moves(model) if moves is None else moves
    with_all = rate(model, seeds) if moves else None
    found = {move: with_all / rate(model, seeds, without=move) for move in moves}
    print(name, {move: figure(gain) for move, gain in found.items()}, file=sys.stderr)
    return found


def main():
    names = sys.argv[1:] or list(MODELS)
    if unknown := set(names) - MODELS.keys():
        raise SystemExit(f"Unknown: {', '.join(unknown)}. Choose among {list(MODELS)}.")
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        screened = dict(zip(names, pool.map(gains, names), strict=True))
        jobs = {}
        for move in (kind.__name__ for kind in table.MOVES):
            tried = {name: found[move] for name, found in screened.items() if move in found}
            finalists = sorted(tried, key=tried.get)[-FINALISTS:]
            if tried:
                again = {name: pool.submit(gains, name, [move], FRESH_SEEDS) for name in finalists}
                jobs[move] = tried, again
        header("move", "optional in", "mean gain", "greatest gains")
        for move, (tried, again) in jobs.items():
            best = sorted(((job.result()[move], name) for name, job in again.items()), reverse=True)
            words = ", ".join(f"{figure(gain)} on `{name}`" for gain, name in best)
            row(f"`{move}`", len(tried), f"{gmean(list(tried.values())):.2f}", words)


if __name__ == "__main__":
    main()
