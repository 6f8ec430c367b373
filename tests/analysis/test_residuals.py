import tracemalloc

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import pymc_augment as pma
from examples import outliers
from pymc_augment.analysis.latent_errors import LatentErrors
from pymc_augment.reading import replay
from tests import chains
from tests.analysis.results import result

LINKS = {"probit": stats.norm(), "logit": stats.logistic(), "t": stats.t(4)}
x = np.array([-2.5, -0.4, 0.3, 1.2, 3.0, 0.1])
BINARY, LEVELS = np.array([1, 0, 1, 1, 0, 0]), np.array([2, 0, 1, 2, 1, 0])


def threshold_model(link, cutpoints, y):
    cdf = {"probit": pm.math.invprobit, "logit": pm.math.sigmoid}.get(link)
    cdf = cdf or (lambda eta: pma.t_link(eta, 4))
    with pm.Model(coords={"patient": list("abcdef")}) as model:
        eta = pm.Normal("slope") * x
        if len(cutpoints) == 1:
            pm.Bernoulli("y", cdf(eta), observed=y, dims="patient")
        else:
            low, high = (cdf(cut - eta) for cut in cutpoints)
            p = pm.math.stack([low, high - low, 1 - high], axis=-1)
            pm.Categorical("y", p, observed=y, dims="patient")
    return model


def by_integration(error, lower, upper):
    """Return the conditional moments of the error, from a fine grid of its quantiles."""
    ends = error.cdf([lower, upper])
    quantiles = ends[0] + np.diff(ends) * (np.arange(40_000) + 0.5) / 40_000
    values, scores = error.ppf(quantiles), special.ndtri(quantiles)
    terms = [values, scores, scores**2, abs(scores) > 1.5, 5 / (4 + values**2)]
    return np.mean(terms, axis=1)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("cutpoints, y", [([0.0], BINARY), ([-0.7, 1.9], LEVELS)])
def test_summary_and_draws_match_integration(link, cutpoints, y):
    model, slopes, edges = (
        threshold_model(link, cutpoints, y),
        [0.5, 1.3],
        np.r_[-99e9, cutpoints, 99e9],
    )
    bounds = [zip(edges[y] - s * x, edges[y + 1] - s * x, strict=True) for s in slopes]
    exact = np.mean([[by_integration(LINKS[link], *ab) for ab in each] for each in bounds], axis=0)
    residual, score, square, outlying, weight = exact.T

    idata = result(slope=np.repeat(slopes, 2000))
    summary = pma.latent_residuals(idata, model=model, threshold=1.5, thin=500)
    expected = {"residual": residual, "score": score, "score_sd": np.sqrt(square - score**2)}
    expected |= {"outlier_probability": outlying, "eta": 0.9 * x}
    expected |= {"weight": weight} if link == "t" else {}
    assert set(summary) == {*expected, "observed", "prior_probability"}
    for name, values in expected.items():
        np.testing.assert_allclose(summary[name], values, atol=2e-3, err_msg=name)

    draws = pma.draw_latent_residuals(idata, model=model, random_seed=0)
    for name in draws:
        error = draws[name].std(("chain", "draw")) / np.sqrt(4000)
        assert (abs(draws[name].mean(("chain", "draw")) - expected[name]) < 4.5 * error).all()
    latents = draws["residual"].values + np.outer(slopes, x)[:, None]
    assert (np.digitize(latents, cutpoints) == y).all()


@given(
    st.sampled_from(list(LINKS)),
    st.floats(-300, 300),
    st.floats(1e-4, 50),
    st.sampled_from([1.5, 4.0, 1e3, 1e6]),
)
def test_averaging_over_outcomes_returns_the_prior_however_far_out(link, eta, width, nu):
    nu = np.array([nu]) if link == "t" else None
    errors = LatentErrors(link, np.arange(3), np.full((1, 3), eta), np.array([[0, width]]), nu)
    score, square = errors.score_moments()
    terms = [np.ones((1, 3)), errors.mean(), score, square, errors.outlier_probability(2.0)]
    priors = [1, 0, 0, 1, 2 * special.ndtr(-2)]
    if link == "t":
        terms, priors = [*terms, errors.mean_weight()], [*priors, 1]
    assert np.isfinite([*terms, errors.draw(np.random.default_rng(0))]).all()
    np.testing.assert_allclose(np.vstack(terms) @ np.exp(errors.log_mass[0]), priors, atol=1e-6)


def test_a_gross_outlier_keeps_its_digits():
    errors = LatentErrors("probit", np.array([1]), np.array([[-60.0]]), None, None)
    excess = integrate.quad(lambda t: t * np.exp(-60 * t - t**2 / 2), 0, 1)[0]
    excess /= integrate.quad(lambda t: np.exp(-60 * t - t**2 / 2), 0, 1)[0]
    assert errors.mean().item() - 60 == pytest.approx(excess, rel=1e-6)
    assert errors.outlier_probability(2.0).item() == 1


@pytest.mark.parametrize("link", ["probit", "logit", "t"])
def test_finneys_outliers_are_rows_4_and_18(link):
    model = outliers.vasoconstriction(link)
    idata = result(**chains.run(model, pma.auto_step(model), draws=2000))
    summary = pma.latent_residuals(idata, model=model)
    ranked = summary["outlier_probability"].to_series().sort_values(ascending=False)
    assert set(ranked.index[:2]) == {4, 18}
    assert ranked.iloc[1] > 1.5 * ranked.iloc[2] > summary["prior_probability"]
    if link == "t":
        assert set(summary["weight"].to_series().nsmallest(2).index) == {4, 18}
    figure = pma.plot_latent_residuals(summary, count=2)
    assert len(figure.axes) == (3 if link == "t" else 2)
    assert all({text.get_text() for text in ax.texts} == {"4", "18"} for ax in figure.axes)
    plt.close(figure)


def test_groups_a_gp_and_free_cutpoints(rng):
    group, kernel = np.array([0, 1, 2, 0, 1, 2]), np.exp(-0.5 * np.subtract.outer(x, x) ** 2)
    with pm.Model() as model:
        f = pm.gp.Latent(cov_func=pm.gp.cov.ExpQuad(1, 1.0)).prior("f", x[:, None])
        eta = f + pm.HalfNormal("sd") * pm.Normal("u", shape=3)[group]
        cutpoints = pm.Normal("cuts", [-1, 1], transform=pm.distributions.transforms.ordered)
        pm.OrderedProbit("y", eta=eta, cutpoints=cutpoints, observed=LEVELS)
    white, u, sd = rng.normal(size=(20, 6)), rng.normal(size=(20, 3)), rng.random(20)
    cuts = np.sort(rng.normal(size=(20, 2)))
    field = white @ np.linalg.cholesky(kernel + 1e-6 * np.eye(6)).T
    edges = np.pad(cuts, [(0, 0), (1, 1)], constant_values=(-np.inf, np.inf))
    eta = field + sd[:, None] * u[:, group]
    exact = stats.truncnorm.mean(edges[:, LEVELS] - eta, edges[:, LEVELS + 1] - eta).mean(0)
    # Recomputed; stored; and stored but out of date.
    for gp in ({"f_rotated_": white}, {"f": field}, {"f_rotated_": white, "f": field + 1}):
        summary = pma.latent_residuals(result(u=u, sd=sd, cuts=cuts, **gp), model=model)
        np.testing.assert_allclose(summary["residual"], exact, atol=1e-6)


def test_unknown_nu_and_a_table_of_outcomes(rng):
    coords = {"person": ["ann", "bo"], "item": [10, 20, 30]}
    with pm.Model(coords=coords) as model:
        p = pma.t_link(pm.Normal("ease", dims="item"), pm.Gamma("nu", 2, 0.1))
        pm.Bernoulli("y", p, observed=BINARY.reshape(2, 3), dims=("person", "item"))
        pm.Poisson("visits", 2.0, observed=3)
    ease, nu = rng.normal(size=(4, 3)), np.array([0.7, 2, 5, 30])
    idata = result(ease=ease, nu=nu)
    summary = pma.latent_residuals(idata, model=model)
    weights = [
        stats.t(n).expect(lambda t, n=n: (n + 1) / (n + t**2), ub=-e, conditional=True)
        for e, n in zip(ease[:, 1], nu, strict=True)
    ]
    assert summary["weight"].sel(person="bo", item=20) == pytest.approx(np.mean(weights))
    assert summary["residual"].isnull().all() and summary["score"].notnull().all()
    draws = pma.draw_latent_residuals(idata, model=model, coords={"person": "bo", "item": [10]})
    assert draws["residual"].dims == ("chain", "draw", "item")
    assert (draws["residual"].values.ravel() > -ease[:, 0]).all()
    plt.close(pma.plot_latent_residuals(summary))


def test_missing_outcomes_keep_the_other_rows_labels():
    with pytest.warns(pm.exceptions.ImputationWarning):
        model = threshold_model("probit", [0], np.ma.masked_array(BINARY, [0, 1, 0, 0, 1, 0]))
    idata = result(slope=[0.5, 1.0])
    found = pma.latent_residuals(idata, model=model, var_name="y")
    whole = pma.latent_residuals(idata, model=threshold_model("probit", [0], BINARY))
    xr.testing.assert_allclose(found, whole.sel(patient=list("acdf")))


def test_chunks_change_nothing(rng, monkeypatch):
    model, idata = threshold_model("t", [0], BINARY), result(slope=rng.normal(size=50))

    def both():
        draws = pma.draw_latent_residuals(idata, model=model, random_seed=1)
        return pma.latent_residuals(idata, model=model), draws

    whole = both()
    monkeypatch.setattr(replay, "_CHUNK_ENTRIES", 20)
    for at_once, in_chunks in zip(whole, both(), strict=True):
        xr.testing.assert_allclose(at_once, in_chunks)


def test_memory_does_not_grow_with_rows_times_draws(rng):
    rows, draws = 100_000, 100
    with pm.Model() as model:
        eta = pm.Normal("slope") * rng.normal(size=rows)
        pm.Bernoulli("y", pm.math.invprobit(eta), observed=rng.integers(2, size=rows))
        tracemalloc.start()
        pma.latent_residuals(result(slope=rng.normal(size=draws)))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 8 * rows * draws / 2
    with pytest.raises(ValueError, match="3.2 GB"):
        pma.draw_latent_residuals(result(slope=np.zeros(4000)), model=model)


def test_bad_input_is_named():
    model, idata = threshold_model("probit", [0], BINARY), result(slope=[0.5, 1.0])
    for options in ({"var_name": "z"}, {"thin": 0}, {"threshold": np.nan}):
        with pytest.raises(ValueError, match=next(iter(options))):
            pma.latent_residuals(idata, model=model, **options)
    with pytest.raises(ValueError, match="coords"):
        pma.draw_latent_residuals(idata, model=model, coords={"patient": ["z"]})
    with pytest.raises(ValueError, match="no 'slope'"):
        pma.latent_residuals(result(other=[0.5, 1.0]), model=model)
    with pytest.raises(ValueError, match="'y' has the label 2"):
        pma.latent_residuals(idata, model=threshold_model("probit", [0], LEVELS))
    with pm.Model():
        rate = pm.math.exp(pm.Normal("slope"))
        pm.Poisson("count", rate, observed=[1, 2])
        with pytest.raises(pma.UnsupportedModelError, match="'count' is poisson"):
            pma.latent_residuals(idata)
        for name in "ab":
            pm.Bernoulli(name, logit_p=rate, observed=[0, 1])
        with pytest.raises(ValueError, match="several outcomes"):
            pma.latent_residuals(idata)
        assert pma.latent_residuals(idata, var_name="b").attrs["outcome"] == "b"


def test_draws_that_no_longer_fit_the_model_are_refused():
    with pm.Model():
        eta = pm.Normal("Intercept") * pm.Data("x", x) + x
        pm.Bernoulli("y", logit_p=eta, observed=BINARY)
        idata = result(Intercept=[0.5, 1.0])
        pm.set_data({"x": x[:4]})
        with pytest.raises(ValueError, match="the data that were sampled"):
            pma.latent_residuals(idata)
        idata.posterior.attrs["modeling_interface"] = "bambi"
        with pytest.raises(ValueError, match="Bambi's fit rewrites"):
            pma.latent_residuals(idata)
