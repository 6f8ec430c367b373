"""The models that Bambi builds are taken whole, and Bambi accepts the result."""

from functools import partial

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest

import pymc_augment as pma
from tests import chains
from tests.cheap_sampling import cheap_sampling
from tests.marks import slow_but

pytestmark = pytest.mark.filterwarnings("ignore")  # Bambi's own
bambi = pytest.importorskip("bambi")
BUILTIN_FAMILIES = pytest.importorskip("bambi.defaults.families").BUILTIN_FAMILIES

FAMILIES = {
    "probit": ("y", "bernoulli", "probit"),
    "logit": ("y", "bernoulli", "logit"),
    "binomial": ("p(k, n)", "binomial", "logit"),
    "poisson": ("k", "poisson", "log"),
    "negativebinomial": ("k", "negativebinomial", "log"),
    "categorical": ("level", "categorical", "softmax"),
    "cumulative logit": ("level", "cumulative", "logit"),
    "cumulative probit": ("level", "cumulative", "probit"),
}
OUTCOMES = {
    "gaussian": ("z", "gaussian", "identity"),
    "t": ("z", "t", "identity"),
    "laplace": ("z", "laplace", "identity"),
    "quantile": ("z", "asymmetriclaplace", "identity"),
    "tobit": ("censored(z, status)", "gaussian", "identity"),
    "gamma": ("time", "gamma", "log"),
    "exponential": ("censored(time, status)", "exponential", "log"),
    "weibull": ("censored(time, status)", "weibull", "log"),
    "cloglog": ("y", "bernoulli", "cloglog"),
    "inflated poisson": ("k", "zero_inflated_poisson", "log"),
    "inflated negative binomial": ("k", "zero_inflated_negativebinomial", "log"),
    "inflated binomial": ("p(k, n)", "zero_inflated_binomial", "logit"),
    "poisson hurdle": ("k", "hurdle_poisson", "log"),
    "negative binomial hurdle": ("k", "hurdle_negativebinomial", "log"),
    "lognormal hurdle": ("amount", "hurdle_lognormal", "identity"),
    "gamma hurdle": ("amount", "hurdle_gamma", "log"),
    "weighted gaussian": ("weighted(z, time)", "gaussian", "identity"),
    "weighted poisson": ("weighted(k, time)", "poisson", "log"),
}
ANY_LIKELIHOOD = {
    "beta": ("share", "beta", "logit"),
    "beta_binomial": ("p(k, n)", "beta_binomial", "logit"),
    "dirichlet_multinomial": ("c(k, rest, y)", "dirichlet_multinomial", "log"),
    "multinomial": ("c(k, rest, y)", "multinomial", "softmax"),
    "sratio": ("level", "sratio", "logit"),
    "vonmises": ("share", "vonmises", "identity"),
    "wald": ("time", "wald", "inverse_squared"),
    "gamma, inverse": ("time", "gamma", "inverse"),
    "exgaussian": ("z", "exgaussian", "identity"),
    "lognormal": ("time", "lognormal", "identity"),
}


def build(family, terms, more=(), **options):
    rng = np.random.default_rng(0)
    x, g, h = rng.normal(2, 1, size=120), np.arange(120) % 8, rng.integers(5, size=120)
    latent = x - 2 + np.cos(g) + rng.normal(size=120)
    frame = pd.DataFrame({"x": x, "g": g.astype(str), "h": h.astype(str), "n": 9})
    frame["f"], frame["y"] = rng.choice(list("abc"), 120), (latent > 0).astype(int)
    frame["k"] = rng.binomial(9, 1 / (1 + np.exp(-latent)))
    frame["level"] = pd.cut(latent, [-np.inf, -1, 0, 1, np.inf], labels=list("pqrs"))
    frame["z"], frame["time"] = latent, np.exp(latent / 2)
    frame["amount"], frame["status"] = frame["time"] * frame["y"], np.where(h, "none", "right")
    frame["share"], frame["rest"] = 1 / (1 + np.exp(-latent)), 9 - frame["k"]
    response, family, link = (FAMILIES | OUTCOMES | ANY_LIKELIHOOD)[family]
    formula = bambi.Formula(f"{response} ~ {terms}", *more)
    model = bambi.Model(formula, frame, family=family, link=None if more else link, **options)
    model.build()
    return model


def assert_taken_whole(model):
    [step] = pma.auto_step(model.backend.model)
    assert set(step.vars) == set(model.backend.model.value_vars)
    draws = chains.as_matrix(chains.run(model.backend.model, step, draws=20, tune=5))
    assert np.isfinite(draws).all() and draws.std(axis=0).all()


@pytest.mark.parametrize("terms", ["x + f", "x + (x | g) + (1 | h)"])
@pytest.mark.parametrize("family", FAMILIES)
def test_every_variable_is_taken(family, terms):
    assert_taken_whole(build(family, terms))


@pytest.mark.parametrize("family", OUTCOMES)
def test_other_outcomes_are_taken(family):
    assert_taken_whole(build(family, "x + (1 | g)"))


@pytest.mark.parametrize(
    ("family", "formula"), [("t", "sigma ~ x"), ("inflated poisson", "psi ~ x + (1 | h)")]
)
def test_a_second_formula_is_taken(family, formula):
    assert_taken_whole(build(family, "x", [formula]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("1", {}),
        ("(1 | g)", {}),
        ("x * f + (0 + x | g)", {}),
        ("x + I(x**2) + (1 | g / h)", {}),
        ("x + (x | g)", {"noncentered": False}),
        ("x + (1 | g)", {"center_predictors": False}),
    ],
)
@pytest.mark.parametrize("family", FAMILIES)
def test_other_terms_are_taken(family, terms, options):
    assert_taken_whole(build(family, terms, **options))


def test_bambi_predicts_from_the_result():
    model = build("logit", "x + (1 | g)")
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        step = pma.auto_step(model.backend.model)
        result = model.fit(100, 100, step=step, cores=1, random_seed=0, progressbar=False)
    model.predict(result, data=pd.DataFrame({"x": [-1.0, 5.0], "g": "0"}))
    low, high = result.posterior["p"].values.mean((0, 1))
    assert low < 0.2 and high > 0.9


def test_a_cumulative_model_is_analysed_although_its_probabilities_are_mislabelled():
    inner = build("cumulative logit", "x").backend.model
    options = {"model": inner, "chains": 2, "cores": 1, "random_seed": 0}
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        names = [rv.name for rv in inner.free_RVs]
        idata = pm.sample(200, tune=100, step=pma.auto_step(inner), var_names=names, **options)
        comparison = pma.compare_with_nuts(draws=4, tune=0, nuts_sampler="pymc", **options)
    assert list(comparison.table.index) == names
    assert pma.latent_residuals(idata, model=inner)["residual"].size == 120
    # The thresholds alone can fit the levels' shares, and the slope must do better than that.
    shares = np.bincount(inner.rvs_to_values[inner["level"]].eval())
    evidence = pma.marginal_likelihood(idata, model=inner, random_seed=0)
    assert shares @ np.log(shares / 120) < evidence["log_marginal"] < 0


@pytest.mark.slow
@pytest.mark.parametrize("family", ["negativebinomial", "categorical", "cumulative logit"])
def test_posteriors_match_nuts(family):
    model = build(family, "x + (1 | g)").backend.model
    options = {"model": model, "chains": 1, "random_seed": 0, "progressbar": False}
    # Bambi's half-Cauchy alpha has no moments, so compare on the transformed scale.
    options |= {"return_inferencedata": False, "compute_convergence_checks": False}
    nuts = pm.sample(4000, target_accept=0.95, nuts_sampler="pymc", **options)
    gibbs = pm.sample(8000, step=pma.auto_step(model), **options)
    for value in model.value_vars:
        reference = nuts[value.name].reshape(4000, -1)
        mean, sd = reference.mean(axis=0), reference.std(axis=0)
        series = np.hstack([reference, (reference - mean) ** 2]).T
        ess = min(az.ess(one[None], method="mean") for one in series)
        chains.assert_moments(gibbs[value.name], mean, sd, reference_ess=ess)


def test_every_family_of_bambis_is_listed():
    listed = {family for _, family, _ in (FAMILIES | OUTCOMES | ANY_LIKELIHOOD).values()}
    assert listed >= set(BUILTIN_FAMILIES)


@pytest.mark.parametrize("terms", slow_but(["x + f", "x + (1 | g)"], "x + f"))
@pytest.mark.parametrize("family", ANY_LIKELIHOOD)
def test_the_other_families_are_taken_whole(family, terms):
    if ANY_LIKELIHOOD[family][1] not in BUILTIN_FAMILIES:
        pytest.skip("This version of Bambi has no such family.")
    model = build(family, terms)
    assert "PyMC" not in set(pma.explain(model)["step"])
    result = pma.sample(500, model=model, chains=2, random_seed=0, progressbar=False)
    assert result.posterior.attrs["sampling_library"] == "pymc_augment"
    assert pma.audit(result, model, max_draws=200).passed


def _frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": 5 + rng.normal(size=120), "g": rng.choice(list("abcde"), 120)})
    frame["kind"], frame["choice"] = rng.choice(list("pqr"), size=(2, 120))
    return frame.assign(y=(frame["x"] - 5 > rng.normal(size=120)).astype(int))


@pytest.mark.parametrize(
    ("formula", "family"),
    [("y ~ x + kind + (x | g)", "bernoulli"), ("choice ~ x + kind", "categorical")],
)
def test_audit_takes_the_model_and_its_result_as_they_are(formula, family):
    model = bambi.Model(formula, _frame(), family=family)
    result = pma.sample(300, model=model, chains=2, random_seed=0, progressbar=False)
    assert pma.audit(result, model).passed
    result.posterior["Intercept"] += 0.5
    assert not pma.audit(result, model).passed


def test_fits_own_arguments_the_residuals_and_the_evidence():
    model = bambi.Model("y ~ x", _frame(), family="bernoulli", link="probit")
    options = {"chains": 2, "random_seed": 0, "progressbar": False}
    result = pma.sample(model=model, include_response_params=True, target_accept=0.9, **options)
    inner = pma.sample(model=model.backend.model, **options)
    assert "p" in result.posterior
    for summary in (pma.latent_residuals, partial(pma.marginal_likelihood, random_seed=0)):
        ours, plain = summary(result, model=model), summary(inner, model=model.backend.model)
        name = "score" if "score" in ours else "log_marginal"
        np.testing.assert_allclose(ours[name], plain[name], atol=1e-6)
    with pytest.raises(TypeError, match="Did you mean omit_offsets"):
        pma.sample(model=model, omit_offset=False)
    with cheap_sampling(most_draws=20):
        comparison = pma.compare_with_nuts(model, draws=200, nuts_sampler="pymc")
    assert comparison.idata.posterior["Intercept"].mean() < -2
