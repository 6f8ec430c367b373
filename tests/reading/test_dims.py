"""A model in ``pymc.dims`` is read as its plain equal."""

import warnings

import numpy as np
import pymc as pm
import pytest
from scipy import special

import pymc_augment as pma
from pymc_augment.reading.plain import plain_model
from tests import chains
from tests.cheap_sampling import cheap_sampling

with warnings.catch_warnings(action="ignore"):  # It is experimental.
    import pymc.dims as pmd
    from pytensor.xtensor import signal

QUIET = {"random_seed": 0, "progressbar": False, "compute_convergence_checks": False, "chains": 1}
RNG = np.random.default_rng(0)
X, GROUP, COUNTS = RNG.normal(size=(40, 2)), np.arange(40) % 5, RNG.poisson(2, 40)
COORDS = {"row": range(40), "column": ["a", "b"], "group": range(5), "class": range(3)}


def by_row(values):
    return pmd.as_xtensor(values, dims=("row",))


def noise(m):
    return m.HalfNormal("noise", 1.0)


# Each takes the module of its distributions and of its functions. Some have no class in pymc.dims.
FAMILIES = {
    "normal": lambda m, eta, data: m.Normal("y", eta, noise(m), observed=data(X[:, 0] + COUNTS)),
    "t": lambda m, eta, data: m.StudentT("y", 4, mu=eta, sigma=noise(m), observed=data(COUNTS / 2)),
    "Laplace": lambda m, eta, data: m.Laplace("y", eta, noise(m), observed=data(COUNTS + X[:, 1])),
    "log-normal": lambda m, eta, data: m.LogNormal("y", eta, noise(m), observed=data(COUNTS + 0.5)),
    "gamma": lambda m, eta, data: m.Gamma(
        "y", 2.0, 2 / m.math.exp(eta), observed=data(COUNTS + 0.5)
    ),
    "Weibull": lambda m, eta, data: m.Weibull(
        "y", 2.0, m.math.exp(eta), observed=data(COUNTS + 0.5)
    ),
    "Poisson": lambda m, eta, data: m.Poisson("y", m.math.exp(eta), observed=data(COUNTS)),
    "negative binomial": lambda m, eta, data: m.NegativeBinomial(
        "y", mu=m.math.exp(eta), alpha=3.0, observed=data(COUNTS)
    ),
    "censored": lambda m, eta, data: m.Censored(
        "y", m.Normal.dist(eta, noise(m)), lower=0, upper=None, observed=data(1.0 * COUNTS)
    ),
    "logit": lambda m, eta, _: pm.Bernoulli("y", logit_p=plain(eta), observed=COUNTS > 1),
    "probit": lambda m, eta, _: pm.Bernoulli(
        "y", pm.math.invprobit(plain(eta)), observed=COUNTS > 1
    ),
    "ordered": lambda m, eta, _: pm.OrderedLogistic("y", plain(eta), [0, 1], observed=COUNTS % 3),
}


def plain(variable):
    return getattr(variable, "values", variable)


def regression(m, family, effects="centred"):
    with pm.Model(coords=COORDS) as model:
        beta, sd = m.Normal("beta", 0, 2, dims="column"), m.HalfNormal("sd", 1.0)
        if effects == "zero sum":
            core = {"core_dims": "group"} if m is pmd else {}
            u = m.ZeroSumNormal("u", sd, dims="group", **core)
        else:
            u = m.Normal("u", 0, sd if effects == "centred" else 1.0, dims="group")
        u = u * sd if effects == "standardised" else u
        if m is pmd:
            eta = pmd.Data("X", X, dims=("row", "column")).dot(beta) + u.isel(group=by_row(GROUP))
        else:
            eta = pm.Data("X", X, dims=("row", "column")) @ beta + u[GROUP]
        FAMILIES[family](
            m, m.Deterministic("eta", eta, dims="row"), by_row if m is pmd else np.asarray
        )
    return model


CASES = [(name, "centred") for name in FAMILIES] + [("normal", "standardised"), ("t", "zero sum")]


@pytest.mark.parametrize(("family", "effects"), CASES)
def test_it_has_the_posterior_of_its_plain_twin(family, effects):
    needed = {"Weibull": "Weibull", "Poisson": "Poisson", "negative binomial": "NegativeBinomial"}
    if not hasattr(pmd, needed.get(family, "Normal")):
        pytest.skip("This version of pymc.dims has no such distribution.")
    labelled, twin = (regression(m, family, effects) for m in (pmd, pm))
    assert pma.explain(labelled).equals(pma.explain(twin)) and "PyMC" not in set(
        pma.explain(twin).step
    )
    ours, theirs = (pma.sample(2000, model=model, **QUIET) for model in (labelled, twin))
    for name in ("beta", "u", "eta"):
        assert ours.posterior[name].dims == theirs.posterior[name].dims
    for name in ("beta", "u", "sd"):
        reference = theirs.posterior[name].values[0]
        moments = reference.mean(axis=0), reference.std(axis=0)
        chains.assert_moments(ours.posterior[name].values[0], *moments, 100, reference_ess=300)


def test_the_twin_has_the_models_own_log_density_under_every_transform():
    with pm.Model(coords=COORDS) as model:
        ones = pmd.as_xtensor(np.ones((3, 5)), dims=("class", "group"))
        pmd.Dirichlet("last", ones, core_dims="group")
        first = pmd.Dirichlet("first", ones, core_dims="class", dims=("class", "group"))
        turned = pmd.Normal(
            "turned", first, pmd.HalfNormal("sd", dims="column"), dims=("group", "column", "class")
        )
        pmd.TruncatedNormal("bounded", turned, 1.0, lower=-1.0, upper=3.0)
        pmd.Potential("extra", pmd.Beta("share", 2, 3) * turned.sum("group"))
    twin, start = plain_model(model), model.initial_point()
    point = {name: value + RNG.normal(size=value.shape) for name, value in start.items()}
    vector = np.concatenate([point[value.name].ravel() for value in twin.value_vars])
    expected = model.compile_logp(mode="FAST_COMPILE")(point)
    assert chains.log_density(twin)(vector) == pytest.approx(expected)
    assert plain_model(model) is twin


def test_a_deterministics_noise_is_drawn_anew():
    with regression(pmd, "normal") as model, cheap_sampling():
        pmd.Deterministic("new", pmd.Normal.dist(model["sd"], 1.0))
        posterior = pma.sample(200, **QUIET).posterior
    assert 0.8 < (posterior["new"] - posterior["sd"]).std() < 1.2


def test_a_twin_that_differs_is_refused(monkeypatch):
    with pm.Model(coords=COORDS) as model:
        pmd.Normal(
            "y", pmd.Normal("x", dims="group"), observed=pmd.as_xtensor(X[:5, 0], dims=("group",))
        )
    monkeypatch.setattr(
        "pymc_augment.reading.plain._untransposed", lambda rv: pm.Normal.dist(shape=5)
    )
    with pytest.raises(pma.UnsupportedModelError, match="log densities differ"):
        pma.auto_step(model)


def test_its_steps_serve_pm_sample_and_follow_new_data():
    model = regression(pmd, "normal")
    with model, cheap_sampling():
        step = pma.ScaleMixtureStep([model["beta"], model["u"]])
        assert pm.sample(5, tune=5, step=step, **QUIET).sample_stats["sweeps"].any()
        whole = pma.auto_step()
        before = pma.sample(400, step=whole, **QUIET)
        assert pma.audit(before).passed
        pm.set_data({"X": -X})
        after = pma.sample(400, step=whole, **QUIET)
    assert (
        before.posterior["beta"][..., 0].mean()
        > 0.5
        > -0.5
        > after.posterior["beta"][..., 0].mean()
    )


def test_an_adstock_and_a_saturation_are_taken():
    spend, lags = RNG.gamma(1, size=45), np.arange(6)
    y = 2 * np.tanh(np.convolve(spend, 0.5**lags, "valid") / 3) + 0.3 * X[:, 0]
    with pm.Model(coords=COORDS) as model:
        kernel = pmd.Beta("decay", 2, 2) ** pmd.as_xtensor(lags, dims=("lag",))
        stock = signal.convolve1d(by_row(spend), kernel, dims=("row", "lag"), mode="valid")
        pmd.Normal("y", pmd.Normal("top", 0, 3) * pmd.math.tanh(stock / 3), 0.3, observed=by_row(y))
        steps = pma.auto_step()

    def log_density(points):
        decay, top = special.expit(points[:, :1]), points[:, 1:]
        stock = decay**lags @ np.lib.stride_tricks.sliding_window_view(spend, 6)[:, ::-1].T
        priors = 2 * np.log(decay * (1 - decay)) - top**2 / 18
        return priors[:, 0] - ((y - top * np.tanh(stock / 3)) ** 2).sum(axis=1) / 0.18

    exact = chains.grid_moments(log_density, np.linspace(-5, 4, 200), np.linspace(0.5, 4.5, 200))
    assert len(steps[0].vars) == 2
    for way in (steps, [pma.CompiledNUTS(model=model)]):
        chains.assert_moments(chains.as_matrix(chains.drive(model, way)), *exact)
