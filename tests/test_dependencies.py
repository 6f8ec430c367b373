"""A short tour through every dependency, which `.ci/run` makes on their lowest allowed versions."""

import copy
import io
import pickle
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.sparse as ps
import pytensor.tensor as pt
import pytest
from scipy import sparse, special, stats

import pymc_augment as pma
from pymc_augment.calls import routine
from tests import chains

pytestmark = pytest.mark.slow  # On the newest versions the default tests cover all this.

_rng = np.random.default_rng(0)
x, group = _rng.normal(size=240), np.arange(240) % 40
latent = x + _rng.logistic(size=240)
binary, level = (latent > 0).astype(int), np.digitize(latent, [-1, 1])
count = _rng.poisson(np.exp(x))
RUN = {"draws": 300, "tune": 200, "chains": 2, "random_seed": 0}

FAMILIES = {
    "probit": (
        lambda eta: pm.Bernoulli("y", pm.math.invprobit(eta), observed=binary),
        lambda eta: special.log_ndtr((2 * binary - 1) * eta),
    ),
    "t": (
        lambda eta: pm.Bernoulli("y", pma.t_link(eta, 4), observed=binary),
        lambda eta: stats.t.logcdf((2 * binary - 1) * eta, 4),
    ),
    "logit": (
        lambda eta: pm.Bernoulli("y", logit_p=eta, observed=binary),
        lambda eta: special.log_expit((2 * binary - 1) * eta),
    ),
    "ordered": (
        lambda eta: pm.OrderedLogistic("y", eta, np.array([-1.0, 1.0]), observed=level),
        lambda eta: np.log(
            special.expit(np.array([-1, 1, np.inf])[level] - eta)
            - special.expit(np.array([-np.inf, -1, 1])[level] - eta)
        ),
    ),
    "poisson": (
        lambda eta: pm.Poisson("y", pt.exp(eta), observed=count),
        lambda eta: stats.poisson.logpmf(count, np.exp(eta)),
    ),
    "negative binomial": (
        lambda eta: pm.NegativeBinomial("y", mu=pt.exp(eta), alpha=3, observed=count),
        lambda eta: stats.nbinom.logpmf(count, 3, 3 / (3 + np.exp(eta))),
    ),
}


def test_kernels_are_called_by_address():
    with warnings.catch_warnings(action="error"):
        assert routine._can_link()


@pytest.mark.parametrize("family", FAMILIES)
def test_a_family_has_its_exact_posterior(family):
    observe, log_likelihood = FAMILIES[family]
    with pm.Model() as model:
        observe(pm.Normal("slope") * x)
    exact = chains.grid_moments(
        lambda b: stats.norm.logpdf(b[:, 0]) + log_likelihood(b * x).sum(1), np.linspace(-1, 3, 800)
    )
    chains.assert_moments(chains.run(model, pma.auto_step(model), 2000)["slope"], *exact)


def test_slopes_by_group_in_two_processes_with_a_progress_bar():
    with pm.Model():
        u, v = (pm.Normal(name, 0, pm.HalfNormal(f"sd_{name}"), shape=40) for name in "uv")
        pm.Bernoulli("y", logit_p=u[group] + (pm.Normal("slope") + v[group]) * x, observed=binary)
        [step] = pma.auto_step()
        assert len(step.vars) == 5
        idata = pm.sample(step=step, cores=2, **RUN)
    assert abs(idata.posterior["slope"].mean() - 1) < 0.5


def test_a_sparse_design_and_a_softmax_survive_pickling():
    design = sparse.csr_matrix(np.column_stack([x, np.eye(40)[group]]))
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=ps.dot(design, pm.Normal("b", shape=41)), observed=binary)
        pm.Categorical("z", logit_p=x[:, None] * pm.ZeroSumNormal("c", shape=3), observed=level)
    [step] = pma.auto_step(model)
    copies = step, copy.deepcopy(step), pickle.loads(pickle.dumps(step))
    first, *others = (chains.as_matrix(chains.run(model, each, 20, 20)) for each in copies)
    assert first.std(axis=0).all() and all(np.array_equal(first, other) for other in others)


def test_analysis_and_its_plots():
    with pm.Model():
        FAMILIES["probit"][0](pm.Normal("slope") * x)
        assert list(pma.explain()["step"]) == ["AlbertChibStep"]
        comparison = pma.compare_with_nuts(cores=1, **RUN)
        residuals = pma.latent_residuals(comparison.idata)
        evidence = pma.marginal_likelihood(comparison.idata, random_seed=0)
    grid = np.linspace(-1, 3, 801)
    exact = special.logsumexp(
        stats.norm.logpdf(grid) + FAMILIES["probit"][1](np.outer(grid, x)).sum(1)
    )
    assert abs(evidence["log_marginal"] - exact - np.log(0.005)) < 5 * evidence["mcse"]
    assert comparison.agrees
    assert_draws(comparison.plot())
    assert_draws(pma.plot_latent_residuals(residuals))


def test_a_formula_and_its_summaries():
    frame = pd.DataFrame({"x": x, "site": np.array(list("abc"))[group % 3]})
    frame["y"] = pd.Categorical.from_codes(level, ["none", "mild", "severe"], ordered=True)
    with pm.Model():
        pma.CumulativeRegression("y", "y ~ scale(x) * site", data=frame)
        idata = pm.sample(step=pma.auto_step(), cores=1, **RUN)
        probabilities = pma.level_probabilities(idata, frame[["x", "site"]].head(3))
    assert np.allclose(probabilities.sum(probabilities.dims[-1]), 1)
    for table in (pma.structure_table, pma.top_models, pma.odds_ratios):
        assert len(table(idata))
    assert_draws(pma.plot_structures(idata).figure)


@pytest.mark.parametrize("family", ["probit", "logit"])
def test_a_laplace_approximation(family):
    fit = pma.LatentLaplace(np.eye(2), [1, 0], family=family)
    assert fit.mode[0] > 0.3 and fit.mode[1] == pytest.approx(-fit.mode[0])


def assert_draws(figure):
    figure.savefig(picture := io.BytesIO(), format="png")
    assert figure.axes and picture.tell()
