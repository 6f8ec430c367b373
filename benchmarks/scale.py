"""Time and memory as the rows grow: ``python -m benchmarks.scale [dense] [crossed] [sweep]``.

Each figure is one chain, run by hand in a process of its own, on simulated data. Peak memory is
resident memory beyond the model and its data, and needs Linux.
"""

import re
import sys
import time
from functools import partial
from itertools import product
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
from scipy import special
from threadpoolctl import threadpool_limits

import pymc_augment as pma
from benchmarks.measuring import figure, header, in_fresh_process, row

COLUMNS = 50


def observe(family, eta, truth, rng):
    """Add a likelihood, with outcomes drawn at the true predictor."""
    if family == "poisson":
        pm.Poisson("y", pm.math.exp(eta), observed=rng.poisson(np.exp(truth)))
    elif family == "logit":
        pm.Bernoulli("y", logit_p=eta, observed=rng.binomial(1, special.expit(truth)))
    else:
        pm.Bernoulli("y", pm.math.invprobit(eta), observed=rng.binomial(1, special.ndtr(truth)))


def dense(family, rows):
    """Return a regression on columns that cannot be narrowed or merged."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, COLUMNS))
    with pm.Model() as model:
        eta = X @ pm.Normal("beta", 0, 5, shape=COLUMNS)
        observe(family, eta, X @ rng.normal(0, 0.1, COLUMNS), rng)
    return model


def crossed(order, rows):
    """Return a probit with 4 columns and two crossed factors, of 25 and 100 rows a level.

    The rows are "shuffled", or "sorted" by the first factor as long-format data usually are.
    """
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(rows), rng.normal(size=(rows, 3))])
    truth = X @ [-0.5, 0.3, -0.2, 0.1]
    with pm.Model() as model:
        eta = X @ pm.Normal("beta", 0, 5, shape=4)
        for name, levels in (("a", rows // 25), ("b", rows // 100)):
            index = rng.integers(levels, size=rows)
            if (name, order) == ("a", "sorted"):
                index.sort()
            eta += pm.Normal(name, 0, pm.HalfNormal(f"sd_{name}", 1), shape=levels)[index]
            truth += rng.normal(0, 0.5, levels)[index]
        observe("probit", eta, truth, rng)
    return model


def resident(field):
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def measure(build, rows, draws=300):
    """Return seconds to build, ms an effective draw, and peak MB."""
    pma.auto_step(build(1000))  # Loads the kernels, whose memory does not depend on the rows.
    model = build(rows)
    point = model.initial_point()
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before, start = resident("VmRSS"), time.perf_counter()
    [step] = pma.auto_step(model)
    building = time.perf_counter() - start
    step.set_rng(1)
    for _ in range(60):
        point, _ = step.step(point)
    step.stop_tuning()
    kept, start = [], time.perf_counter()
    for _ in range(draws):
        point, _ = step.step(point)
        kept.append(np.concatenate([np.ravel(value)[:8] for value in point.values()]))
    seconds, peak = time.perf_counter() - start, resident("VmHWM") - before
    ess = np.mean(np.sort([az.ess(series[None]) for series in np.transpose(kept)])[:3])
    return building, 1e3 * seconds / ess, peak


def sweeping(model):
    """Return a call that makes one textbook sweep from a point in the posterior's bulk."""
    [step], point = pma.auto_step(model, accelerate=False), model.initial_point()
    for _ in range(20):
        point, _ = step.step(point)
    step.stop_tuning()
    return partial(step.step, point)  # It never follows the last draw, so none are made ahead.


def milliseconds(calls, rounds=15, seconds=0.1):
    """Return each call's median time. They take turns, so a busy spell slows them all alike."""
    times = [[] for _ in calls]
    for _, (call, own) in product(range(rounds), zip(calls, times, strict=True)):
        moments = [time.perf_counter()]
        while len(moments) < 3 or moments[-1] < moments[0] + seconds:
            call()
            moments.append(time.perf_counter())
        own.append(np.median(np.diff(moments[1:])))
    return 1e3 * np.median(times, axis=1)


def sweep_times(build, sizes):
    return milliseconds([sweeping(build(rows)) for rows in sizes])


def scaling(kind, variants, sizes):
    titles = "sweep, ms", "x the row above", "build, s", "effective draw, ms", "peak memory, MB"
    header("model", "rows", *titles)
    for variant in variants:
        build = partial(kind, variant)
        sweeps = in_fresh_process(sweep_times, build, sizes)
        growths = ["", *map(figure, sweeps[1:] / sweeps[:-1])]
        for rows, sweep, growth in zip(sizes, sweeps, growths, strict=True):
            figures = map(figure, in_fresh_process(measure, build, rows))
            row(f"{kind.__name__}, {variant}", f"{rows:,}", figure(sweep), growth, *figures)


def sweep_against_memory():
    """Compare a probit sweep with one matrix-vector product, and with itself on two cores."""
    model, X = dense("probit", 1_000_000), np.random.default_rng(1).random((1_000_000, COLUMNS))
    with threadpool_limits(1):
        plain, sweep = milliseconds([lambda: X @ X[0], sweeping(model)])
    [step], runs = pma.auto_step(model, accelerate=False), []
    for cores in (1, 2):
        options = {"tune": 0, "chains": 1, "cores": cores, "random_seed": 1, "progressbar": False}
        runs.append(pm.sample(100, model=model, step=step, **options).posterior)
    header("X @ v, ms", "sweep, ms", "ratio", "speed-up on two cores", "same draws")
    speed_up = runs[0].attrs["sampling_time"] / runs[1].attrs["sampling_time"]
    same = np.array_equal(runs[0]["beta"], runs[1]["beta"])
    row(figure(plain), figure(sweep), f"{sweep / plain:.2f}", f"{speed_up:.2f}", same)


if __name__ == "__main__":
    wanted = sys.argv[1:] or ["dense", "crossed", "sweep"]
    if "dense" in wanted:
        scaling(dense, ["probit", "logit", "poisson"], [100_000, 1_000_000])
    if "crossed" in wanted:
        scaling(crossed, ["sorted", "shuffled"], [10_000, 100_000, 1_000_000])
    if "sweep" in wanted:
        sweep_against_memory()
