"""Other libraries' models, each through its own ``fit``: ``python -m benchmarks.clients``.

It races those whose library is installed, with `pma.enabled` and without. All data are simulated.
"""

import sys
import time
from collections.abc import Callable
from contextlib import nullcontext
from importlib.util import find_spec
from typing import Any, NamedTuple
from unittest import mock

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
from scipy import signal

import pymc_augment as pma
from benchmarks.measuring import figure, header, row
from pymc_augment.analysis.agreement import entry_table, flat_draws, gap_limit

SETTINGS = {"draws": 1000, "chains": 2, "cores": 2, "random_seed": 0, "progressbar": False}


class Fitted(NamedTuple):
    """A result, the variables to compare, and a call of the library's plots and predictions."""

    idata: Any
    names: list[str]
    use: Callable[[], Any]


def _free(model):
    return [rv.name for rv in model.free_RVs]


def media_mix(geographies=None):
    from pymc_marketing.mmm import MMM, GeometricAdstock, LogisticSaturation

    rng, weeks, frames = np.random.default_rng(0), np.arange(150), []
    for place in geographies or [None]:
        spend = rng.exponential(size=(3, 150)) * (rng.random((3, 150)) < 0.7)
        stock = [
            signal.lfilter([1], [1, -a], x) for a, x in zip((0.4, 0.2, 0.6), spend, strict=True)
        ]
        frame = pd.DataFrame(spend.T, columns=["tv", "search", "radio"]).assign(
            date=pd.date_range("2020-01-06", periods=150, freq="W-MON"),
            event=1.0 * (rng.random(150) < 0.05),
            trend=weeks / 150,
        )
        sales = 2 + [3, 2, 1.5] @ np.tanh(np.array(stock) / 3) + np.sin(2 * np.pi * weeks / 52) / 2
        frame["sales"] = sales + frame["event"] + rng.normal(0, 0.25, 150)
        frames.append(frame.assign(geo=place) if place else frame)
    X = pd.concat(frames, ignore_index=True)
    mmm = MMM(
        date_column="date",
        channel_columns=["tv", "search", "radio"],
        control_columns=["event", "trend"],
        target_column="sales",
        dims=("geo",) if geographies else None,
        adstock=GeometricAdstock(l_max=8),
        saturation=LogisticSaturation(),
        yearly_seasonality=2,
    )
    sales = X.pop("sales")
    idata = mmm.fit(X, sales, **SETTINGS)

    def use():
        mmm.sample_posterior_predictive(X, progressbar=False)
        mmm.plot.posterior_predictive()

    return Fitted(idata, _free(mmm.model), use)


def media_mix_by_geography():
    return media_mix(["north", "south", "east"])


def _choices(people, occasions, spread):
    rng, modes = np.random.default_rng(0), ["bus", "car", "train"]
    rows, person = people * occasions, np.arange(people).repeat(occasions)
    price, hours = rng.uniform(0, 3, (2, rows, 3))
    utility = [0.3, 0.8, 0] + (rng.normal(-1, spread, people)[person, None]) * price - 0.5 * hours
    frame = pd.DataFrame({"person": person, "income": rng.normal(size=rows)})
    frame[[f"{mode}_price" for mode in modes]], frame[[f"{mode}_hours" for mode in modes]] = (
        price,
        hours,
    )
    return frame.assign(
        choice=np.take(modes, (utility + rng.gumbel(size=(rows, 3))).argmax(1))
    ), modes


def _fitted_choices(model):
    idata = model.fit(**SETTINGS)
    return Fitted(
        idata, _free(model.model), lambda: model.sample_posterior_predictive(progressbar=False)
    )


def multinomial_logit():
    from pymc_marketing.customer_choice.mnl_logit import MNLogit

    frame, modes = _choices(1000, 1, spread=0)
    formulas = [f"{mode} ~ {mode}_price + {mode}_hours | income" for mode in modes]
    return _fitted_choices(MNLogit(frame, formulas, "choice", ["price", "hours"]))


def mixed_logit():
    from pymc_marketing.customer_choice.mixed_logit import MixedLogit

    frame, modes = _choices(100, 8, spread=0.5)
    formulas = [f"{mode} ~ {mode}_price + {mode}_hours | income | {mode}_price" for mode in modes]
    return _fitted_choices(
        MixedLogit(frame, formulas, "choice", ["price", "hours"], group_id="person")
    )


def _fitted_experiment(experiment):
    return Fitted(experiment.idata, _free(experiment.model), experiment.plot)


def difference_in_differences():
    import causalpy

    unit, t = np.divmod(np.arange(200), 2)
    frame = pd.DataFrame({"unit": unit, "t": 1.0 * t, "group": unit % 2, "post_treatment": t == 1})
    frame["y"] = 1 + t + unit % 2 * (0.3 + 0.5 * t) + np.random.default_rng(0).normal(0, 0.2, 200)
    model = causalpy.pymc_models.LinearRegression(sample_kwargs=dict(SETTINGS))
    names = {"time_variable_name": "t", "group_variable_name": "group"}
    formula = "y ~ 1 + group*post_treatment"
    return _fitted_experiment(
        causalpy.DifferenceInDifferences(frame, formula, model=model, **names)
    )


def synthetic_control():
    import causalpy

    rng, donors = np.random.default_rng(0), list("abcdefg")
    frame = pd.DataFrame(10 + rng.normal(size=(100, 7)).cumsum(axis=0) / 2, columns=donors)
    frame["treated"] = (
        frame @ rng.dirichlet(np.ones(7)) + rng.normal(0, 0.25, 100) - (frame.index > 70)
    )
    model = causalpy.pymc_models.WeightedSumFitter(sample_kwargs=dict(SETTINGS))
    units = {"control_units": donors, "treated_units": ["treated"]}
    return _fitted_experiment(causalpy.SyntheticControl(frame, 70, model=model, **units))


def _sampled(model, names):
    idata = pm.sample(model=model, **SETTINGS)
    return Fitted(
        idata, names, lambda: pm.sample_posterior_predictive(idata, model, progressbar=False)
    )


def r2d2m2cp():
    from pymc_extras.distributions import R2D2M2CP

    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 8))
    y = X[:, :3] @ [1, -0.5, 0.3] + rng.normal(size=300)
    with pm.Model(coords={"column": range(8)}) as model:
        beliefs = {"r2": 0.5, "r2_std": 0.2, "variables_importance": np.ones(8)}
        beliefs |= {"positive_probs": np.full(8, 0.6), "positive_probs_std": np.full(8, 0.1)}
        sigma, beta = R2D2M2CP("beta", y.std(), X.std(axis=0), dims="column", **beliefs)
        pm.Normal("y", pm.Normal("a") + X @ beta, sigma, observed=y)
    return _sampled(model, _free(model))


def trees_and_a_line():
    import pymc_bart

    rng = np.random.default_rng(0)
    X, treated = rng.uniform(-2, 2, size=(300, 2)), rng.integers(2, size=300) - 0.5
    y = np.sin(2 * X[:, 0]) + 0.5 * treated + rng.normal(0, 0.4, 300)
    with pm.Model() as model:
        mean = pymc_bart.BART("trees", X, y, m=20) + pm.Normal("effect") * treated
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=y)
    return _sampled(model, ["effect", "sigma"])


LIBRARIES = {
    media_mix: "pymc_marketing",
    media_mix_by_geography: "pymc_marketing",
    multinomial_logit: "pymc_marketing",
    mixed_logit: "pymc_marketing",
    difference_in_differences: "causalpy",
    synthetic_control: "causalpy",
    r2d2m2cp: "pymc_extras",
    trees_and_a_line: "pymc_bart",
}


class Race(NamedTuple):
    """The seconds and the least ESS of each side, and their worst gap with its limit."""

    seconds: list[float]
    sizes: list[float]
    gap: float
    limit: float


def race(fit, seeds=(0,), warm_up=False):
    """Fit with this package and without, and use our result as the library's users would.

    The seconds and the sizes are means over the seeds.
    """
    runs, seconds, tables = [], np.zeros(2), []
    for side, sampler in enumerate((pma.enabled, nullcontext)):
        with sampler():
            if warm_up:
                fit()
            for seed in seeds:
                with mock.patch.dict(SETTINGS, random_seed=seed):
                    began = time.perf_counter()
                    runs.append(fit())
                    seconds[side] += (time.perf_counter() - began) / len(seeds)
    for ours, theirs in zip(runs[: len(seeds)], runs[len(seeds) :], strict=True):
        assert ours.idata.posterior.attrs["sampling_library"] == "pymc_augment"
        pairs = (
            [flat_draws(run.idata.posterior[name]) for run in (ours, theirs)] for name in ours.names
        )
        tables.append(pd.concat(entry_table(*pair) for pair in pairs))
    runs[0].use()
    plt.close("all")
    sizes = np.mean([table[["ess", "nuts_ess"]].min() for table in tables], axis=0)
    gaps = pd.concat(tables)[["mean_gap", "sd_gap"]].to_numpy()
    return Race(list(seconds), list(sizes), float(gaps.max()), gap_limit(gaps.size, sizes.min()))


def main(names):
    header("model", "fit, s", "ESS", "its own sampler, s", "its ESS", "ratio", "gap (limit)")
    for fit, library in LIBRARIES.items():
        if find_spec(library) and (not names or fit.__name__ in names):
            (ours, theirs), (ess, their_ess), gap, limit = race(fit, (0, 1, 2), warm_up=True)
            figures = ours, ess, theirs, their_ess, ess / ours * theirs / their_ess
            row(fit.__name__, *map(figure, figures), f"{gap:.1f} ({limit:.1f})")


if __name__ == "__main__":
    main(sys.argv[1:])
