"""`RegressionStep` against quadrature, for every distribution and for many spellings."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_augment as pma
from pymc_augment.blocks.regression.moves.dense_proposals import DenseProposals
from pymc_augment.calls.flow import Into
from pymc_augment.families.general import General
from pymc_augment.reading.replay import Replay
from pymc_augment.tape.rows import RowProgram
from tests import chains
from tests.exactness import WRONG, binding_of, treat_as_large

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
X = np.linspace(-1, 1, 24)
RNG = np.random.default_rng(0)


def real(centre=0.0):
    return lambda eta: centre + eta


def positive(centre=1.0):
    return lambda eta: centre * pt.exp(eta)


def share(eta):
    return pt.sigmoid(eta)


PLACED = {"mu": real(), "sigma": positive()}
TWO = {"alpha": positive(3), "beta": positive(2)}
BOUNDS = {"lower": real(-4), "upper": real(4)}
# Each parameter is a link from a predictor, or a number that can take none.
DISTRIBUTIONS = {
    "AsymmetricLaplace": {"kappa": positive(), "mu": real(), "b": positive()},
    "Bernoulli": {"p": share},
    "Beta": TWO,
    "BetaBinomial": TWO | {"n": 6},
    "Binomial": {"n": 6, "p": share},
    "Cauchy": {"alpha": real(), "beta": positive()},
    "ChiSquared": {"nu": positive(3)},
    "DiscreteWeibull": {"q": share, "beta": positive()},
    "ExGaussian": PLACED | {"nu": positive()},
    "Exponential": {"lam": positive()},
    "Gamma": {"mu": positive(2), "sigma": positive()},
    "Geometric": {"p": share},
    "Gumbel": {"mu": real(), "beta": positive()},
    "HalfCauchy": {"beta": positive()},
    "HalfNormal": {"sigma": positive()},
    "HalfStudentT": {"nu": positive(4), "sigma": positive()},
    "HurdleGamma": {"psi": share} | TWO,
    "HurdleLogNormal": {"psi": share} | PLACED,
    "HurdleNegativeBinomial": {"psi": share, "mu": positive(3), "alpha": positive(2)},
    "HurdlePoisson": {"psi": share, "mu": positive(3)},
    "InverseGamma": TWO,
    "Kumaraswamy": {"a": positive(2), "b": positive(2)},
    "Laplace": {"mu": real(), "b": positive()},
    "LogNormal": PLACED,
    "Logistic": {"mu": real(), "s": positive()},
    "LogitNormal": PLACED,
    "Moyal": PLACED,
    "NegativeBinomial": {"mu": positive(3), "alpha": positive(2)},
    "Normal": PLACED,
    "Pareto": {"alpha": positive(3), "m": positive()},
    "Poisson": {"mu": positive(3)},
    "Rice": {"nu": positive(2), "sigma": positive()},
    "SkewNormal": PLACED | {"alpha": real(1)},
    "SkewStudentT": {"a": positive(3), "b": positive(3)} | PLACED,
    "StudentT": {"nu": positive(4)} | PLACED,
    "Triangular": BOUNDS | {"c": lambda eta: pt.tanh(eta)},
    "TruncatedNormal": PLACED | {"lower": real(-1), "upper": real(2)},
    "Uniform": BOUNDS,
    "VonMises": {"mu": real(), "kappa": positive(2)},
    "Wald": {"mu": positive(), "lam": positive(2)},
    "Weibull": TWO,
    "ZeroInflatedBinomial": {"psi": share, "n": 6, "p": share},
    "ZeroInflatedNegativeBinomial": {"psi": share, "mu": positive(3), "alpha": positive(2)},
    "ZeroInflatedPoisson": {"psi": share, "mu": positive(3)},
}
OTHERWISE = {
    "with whole numbers or a table for parameters": {
        "DiscreteUniform",
        "HyperGeometric",
        "Interpolated",
    },
    "with no parameter, or no density": {"Flat", "HalfFlat", "DiracDelta"},
    "in SPELLINGS": {"Categorical", "OrderedLogistic", "OrderedProbit"},
    "whose density is another package's": {"PolyaGamma"},
}


def test_every_univariate_distribution_is_listed():
    modules = {f"pymc.distributions.{name}" for name in ("continuous", "discrete")}
    every = {n for n in pm.distributions.__all__ if getattr(pm, n).__module__ in modules}
    assert every - {"Lognormal"} <= set(DISTRIBUTIONS).union(*OTHERWISE.values())


def exact_moments(model, *axes):
    """Return the moments of the model's own density, on a grid over its scalar variables."""
    values = model.value_vars
    replay = Replay([model.logp()], {value: np.zeros(()) for value in values})

    def log_density(points):
        found = np.concatenate(
            [total for [total] in replay.chunks(dict(zip(values, points.T, strict=True)))]
        )
        return np.nan_to_num(found, nan=-np.inf, neginf=-np.inf)

    return chains.grid_moments(log_density, *axes)


def assert_exact(model, *axes, draws=2000, min_ess=200, **options):
    step = pma.RegressionStep(model.free_RVs, model=model, **options)
    found = chains.as_matrix(chains.drive(model, [step], draws))
    chains.assert_moments(found, *exact_moments(model, *axes), min_ess=min_ess)
    return step


CASES = [
    (name, key) for name, links in DISTRIBUTIONS.items() for key in links if callable(links[key])
]


@pytest.mark.parametrize(("name", "parameter"), CASES)
def test_a_predictor_in_each_parameter_of_each_distribution(name, parameter):
    def parameters(eta):
        links = DISTRIBUTIONS[name].items()
        return {k: f(eta if k == parameter else 0 * X) if callable(f) else f for k, f in links}

    law = getattr(pm, name)
    y = pm.draw(law.dist(**parameters(0 * X)), random_seed=1, mode="FAST_COMPILE")
    with pm.Model() as model:
        law("y", **parameters(pm.Normal("slope", 0, 0.5) * X), observed=y)
    assert_exact(model, np.linspace(-3, 3, 3001))


Y = 0.5 * X + RNG.normal(size=24)
TIMES, LEVELS, ONES = np.exp(Y / 2), np.digitize(Y, [-0.5, 0.5]), 1 * (Y > 0)
SHARES = RNG.dirichlet([2, 3, 4], 24)


def stopping_ratio(eta, other):
    stops = pt.sigmoid(pt.stack([other, 0.5]) - eta[:, None])
    going_on = pt.concatenate([pt.ones((24, 1)), pt.cumprod(1 - stops, axis=1)], axis=1)
    pm.Categorical(
        "y", going_on * pt.concatenate([stops, pt.ones((24, 1))], axis=1), observed=LEVELS
    )


def interval(eta, other):
    law = pm.Logistic.dist(eta, pt.exp(other))
    inside = pm.math.logdiffexp(pm.logcdf(law, np.ceil(Y)), pm.logcdf(law, np.floor(Y)))
    pm.Potential("y", inside.sum())


def gompertz(y, eta, rate):
    return eta + rate * y - pt.exp(eta) * pt.expm1(rate * y) / rate


def two_outcomes(eta, other):
    pm.Bernoulli("first", logit_p=eta, observed=ONES)
    pm.Beta("second", mu=pt.sigmoid(eta), nu=5 * pt.exp(other * X), observed=SHARES[:, 0])


SPELLINGS = {
    "censored gamma": lambda e, o: pm.Censored(
        "y", pm.Gamma.dist(2 * pt.exp(o), pt.exp(-e)), 0.6, 1.8, observed=TIMES.clip(0.6, 1.8)
    ),
    "truncated t": lambda e, o: pm.Truncated(
        "y", pm.StudentT.dist(4, mu=e, sigma=pt.exp(o)), lower=-4, observed=Y
    ),
    "truncated count": lambda e, o: pm.Truncated(
        "y", pm.Poisson.dist(pt.exp(e + o)), upper=3, observed=LEVELS
    ),
    "interval": interval,
    "custom": lambda e, o: pm.CustomDist("y", e, pt.exp(o), logp=gompertz, observed=TIMES),
    "derived": lambda e, o: pm.CustomDist(
        "y", e + o, dist=lambda mu, size: pt.exp(pm.Gumbel.dist(mu, 1, size=size)), observed=TIMES
    ),
    "potential": lambda e, o: pm.Potential(
        "y", -pt.abs(Y - e).sum() * 2 - ((Y - o) ** 2).sum() / 4
    ),
    "weights": lambda e, o: pm.Potential("y", LEVELS * pm.logp(pm.Gumbel.dist(e + o, 1), Y)),
    "guessing": lambda e, o: pm.Bernoulli(
        "y", 0.25 + 0.75 * pt.sigmoid(o + 2) * pt.sigmoid(3 * e), observed=ONES
    ),
    "identity link": lambda e, o: pm.Bernoulli("y", 0.5 + o / 3 + e / 3, observed=ONES),
    "log link": lambda e, o: pm.Bernoulli("y", pt.exp(e / 2 + o / 2 - 0.7), observed=ONES),
    "softplus": lambda e, o: pm.Poisson("y", pt.softplus(e + o), observed=LEVELS),
    "precision": lambda e, o: pm.Beta(
        "y", mu=pt.sigmoid(e), nu=5 * pt.exp(o * X**2), observed=SHARES[:, 0]
    ),
    "Dirichlet": lambda e, o: pm.Dirichlet(
        "y", 3 * pt.exp(pt.stack([e, o * X**2, 0 * X], axis=1)), observed=SHARES
    ),
    "Dirichlet-multinomial": lambda e, o: pm.DirichletMultinomial(
        "y", 5, pt.exp(pt.stack([e, o + 0 * X, 0 * X], axis=1)), observed=RNG.multinomial(5, SHARES)
    ),
    "stopping ratio": stopping_ratio,
    "adjacent categories": lambda e, o: pm.Categorical(
        "y",
        logit_p=pt.concatenate([pt.zeros((24, 1)), (e[:, None] - pt.stack([o, 0.5])).cumsum(1)], 1),
        observed=LEVELS,
    ),
    "ordered": lambda e, o: pm.OrderedProbit(
        "y", e, pt.stack([o - 3, 0.5]) * [0.2, 1], observed=LEVELS, compute_p=False
    ),
    "mixture": lambda e, o: pm.NormalMixture(
        "y", [0.8, 0.2], pt.stack([e, o + 0 * X], axis=1), 1.0, observed=Y
    ),
    "two outcomes": two_outcomes,
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_spelling(name):
    with pm.Model() as model:
        SPELLINGS[name](pm.Normal("slope", 0, 0.5) * X, pm.Normal("other", 0, 0.4))
    assert_exact(model, np.linspace(-2.5, 2.5, 121), np.linspace(-2, 2, 121))


SERIES = np.cumsum(RNG.normal(size=40))
PAST = {
    "AR": lambda b, sd: pm.AR("y", b[None], sd, init_dist=pm.Normal.dist(0, 9), observed=SERIES),
    "walk": lambda b, sd: pm.GaussianRandomWalk(
        "y", b, sd, init_dist=pm.Normal.dist(0, 9), observed=SERIES
    ),
}


@pytest.mark.parametrize("name", PAST)
def test_a_series_is_a_regression_on_its_past(name):
    with pm.Model() as model:
        PAST[name](pm.Normal("b", 0, 0.5), pm.HalfNormal("sd"))
    assert_exact(model, np.linspace(-1, 1.6, 200), np.linspace(-1, 1, 100))


@pytest.mark.parametrize("y", [Y, np.zeros(24), Y + 9], ids=["signal", "none", "conflict"])
@pytest.mark.parametrize("way", ["proposals", "sites", "textbook"])
def test_each_way_of_moving(way, y, monkeypatch):
    if way == "sites":
        treat_as_large(monkeypatch)
    with pm.Model() as model:
        pm.Gumbel("y", pm.Normal("a", 0, 0.5) + pm.Normal("b") * X, 1.5, observed=y)
    axes = np.linspace(-2, 10, 300), np.linspace(-4, 4, 100)
    assert_exact(model, *axes, draws=4000, accelerate=way != "textbook")


def guessing(columns, y):
    """With 11 columns and a scale, `DenseProposals` has the most entries that it takes."""
    design = np.cos(np.outer(X, np.arange(columns)))
    with pm.Model() as model:
        u = pm.HalfNormal("sd") * pm.Normal("z", shape=6)
        eta = design @ pm.Normal("beta", 1, 2, shape=columns) + u[np.arange(24) % 6]
        pm.Binomial("y", 4, 0.5 + 0.45 * pt.sigmoid(eta), observed=y)
    return model


GUESSES = {"signal": 2 + LEVELS, "none": np.full(24, 3), "conflict": np.ones(24, int)}


def assert_guessing_is_balanced(columns, y):
    model = guessing(columns, y)
    step = pma.RegressionStep(model=model)
    assert (DenseProposals in map(type, binding_of(step).block.moves)) == (columns <= 11)
    result = pma.sample(4000, step=step, model=model, chains=2, random_seed=0, quiet=True)
    assert pma.audit(result, model), "out of balance"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("columns", "y"), [(2, "none"), (2, "conflict"), (11, "signal"), (12, "signal")]
)
def test_coefficients_beside_groups_under_a_guessing_rate(columns, y, monkeypatch):
    treat_as_large(monkeypatch)
    assert_guessing_is_balanced(columns, GUESSES[y])


def test_dense_proposals_that_forget_the_prior_are_caught(monkeypatch):
    treat_as_large(monkeypatch)
    weighing = DenseProposals._weighing

    def without_prior(move, values, out):
        target = move.regression.target(move.hypers, of_coordinates=False)
        return [*weighing(move, values, out), *target.calls, Into(out, target.terms.sum)]

    monkeypatch.setattr(DenseProposals, "_weighing", without_prior)
    with pytest.raises(AssertionError, match="out of balance"):
        assert_guessing_is_balanced(2, GUESSES["signal"])


def test_an_open_limit_costs_a_row_nothing():
    def work(upper):
        with pm.Model():
            eta, sd = pm.Normal("b") * X, pm.HalfNormal("sd")
            pm.TruncatedNormal("y", eta, sd, lower=0, upper=upper, observed=TIMES)
            outcomes = binding_of(pma.RegressionStep()).block.regression.likelihood.outcomes
        return outcomes[0].families[0].cost.likelihood

    assert work(np.inf) < 0.6 * work(50.0)


@pytest.mark.parametrize("size", [1e-5, 1.0, 1e5])
def test_the_outcomes_units_do_not_matter(size):
    with pm.Model() as model:
        pm.Logistic(
            "y", pm.Normal("a", 0, size) + pm.Normal("b", 0, size) * X, size, observed=size * Y
        )
    assert_exact(model, *[size * np.linspace(-3, 3, 100)] * 2, min_ess=800)


@pytest.mark.parametrize("groups", [4, 16, 17, 100])
@pytest.mark.parametrize("spread", [0.0, 0.8])
def test_group_effects_with_a_shape_for_each_group(groups, spread):
    rng, group = np.random.default_rng(groups), np.arange(4 * groups) % groups
    y = rng.logistic(spread * rng.normal(size=groups)[group], 0.5)
    with pm.Model() as model:
        u = pm.Normal("u", 0, pm.HalfNormal("sd"), shape=groups)
        pm.Logistic("y", u[group], pm.LogNormal("s", -0.7, 0.3, shape=groups)[group], observed=y)
        steps = pma.auto_step()
    assert [type(step) for step in steps] == [pma.RegressionStep] and len(steps[0].vars) == 3
    nodes, weights = special.roots_hermitenorm(12)
    effects, scales = np.linspace(-6, 6, 2401), np.exp(-0.7 + 0.3 * nodes)
    rows = stats.logistic.pdf(y.reshape(4, groups, 1, 1), effects[:, None], scales)
    by_effect = rows.prod(axis=0) @ weights

    def log_density(points):
        priors = special.softmax(-0.5 * (effects / np.exp(points)) ** 2, axis=1)
        return (
            np.log(priors @ by_effect.T).sum(axis=1) + points[:, 0] - np.exp(2 * points[:, 0]) / 2
        )

    exact = chains.grid_moments(log_density, np.linspace(-14, 2, 400))
    chains.assert_moments(chains.drive(model, steps, 4000)["sd_log__"], *exact, min_ess=100)


@pytest.mark.parametrize("rows", [255, 256, 257, 9000])
def test_a_program_gives_each_rows_density_on_any_subset(rows):
    x, y = np.linspace(-2, 2, rows), np.maximum(RNG.normal(size=rows), 0)
    with pm.Model():
        pm.Censored("y", pm.Logistic.dist(pm.Normal("b") * x, 1), 0, None, observed=y)
        [family] = binding_of(pma.RegressionStep()).block.regression.likelihood.outcomes[0].families
    expected = np.where(y > 0, stats.logistic.logpdf(y, x), stats.logistic.logcdf(0, x))
    for some in (slice(None), slice(7, 200), RNG.permutation(rows)[:100]):
        found = family.take(some).at(x[None, None, some], np.empty((1, 0)))
        np.testing.assert_allclose(found[0], expected[some], rtol=1e-12)


def test_rounding_makes_no_peak_at_a_huge_precision():
    with pm.Model():
        mean, precision = pt.sigmoid(pm.Normal("b") * X), pm.HalfCauchy("precision", 1)
        pm.BetaBinomial(
            "y", n=2, alpha=mean * precision, beta=(1 - mean) * precision, observed=LEVELS
        )
        [family] = binding_of(pma.RegressionStep()).block.regression.likelihood.outcomes[0].families
    totals = family.at(np.broadcast_to(X, (1, 500, 24)), np.linspace(15, 200, 500)[:, None]).sum(
        axis=1
    )
    assert totals.max() < totals[0] + 0.01


def test_a_link_with_no_density_at_zero_still_starts():
    with pm.Model() as model:
        pm.Wald("y", (pm.Normal("a") + pm.Normal("b") * X) ** -0.5, 20, observed=TIMES)
    assert_exact(model, np.linspace(0, 2, 200), np.linspace(-1.5, 1, 200))


def test_a_scale_that_could_fit_its_rows_exactly_does_not_capture_the_fit():
    y = np.random.default_rng(1).gumbel(size=(6, 5))
    with pm.Model() as model:
        eta = pm.Normal("rows", shape=(6, 1)) + pm.Normal("columns", shape=5)
        pm.Gumbel("y", eta, pm.HalfNormal("scales", shape=5), observed=y)
        result = pma.sample(2000, step=pma.RegressionStep(), chains=4, random_seed=0, quiet=True)
    assert (result.posterior["scales"].median("draw") > 0.05).all() and pma.audit(result, model)


def test_a_prior_written_as_a_potential_is_no_likelihood():
    with pm.Model():
        u = pm.Flat("u", shape=4)
        pm.Potential("prior", pm.logp(pm.Normal.dist(pm.Normal("mu"), pm.HalfNormal("sd")), u))
        pm.Normal("y", u[np.arange(24) % 4], observed=Y)
        assert "RegressionStep" not in set(pma.explain()["step"])


@pytest.mark.parametrize("seed", range(2))
def test_a_probability_that_rounds_to_one_far_out_is_no_misreading(seed):
    y = np.random.default_rng(seed).random((20, 5)) < 0.6
    with pm.Model() as model:
        gap = pm.Normal("ability", shape=(20, 1)) - pm.Normal("difficulty", shape=5)
        pm.Bernoulli(
            "y", 0.2 + 0.8 * pt.sigmoid(pm.LogNormal("d", 0, 0.3, shape=5) * gap), observed=y
        )
        result = pma.sample(step=pma.RegressionStep(), chains=2, random_seed=0, quiet=True)
    assert pma.audit(result, model, max_draws=400)


def test_a_narrow_support_far_from_zero_is_no_bad_outcome():
    with pm.Model():
        eta = pm.Normal("a", 20, 0.1) + pm.Normal("b", 0, 0.1) * X
        pm.Uniform("y", eta - 0.5, eta + 0.5, observed=20 + X / 4)
        assert set(pma.explain()["step"]) == {"RegressionStep"}


def test_a_wrong_program_is_refused_and_would_be_caught(monkeypatch):
    calling = RowProgram.calling
    monkeypatch.setattr(
        RowProgram, "calling", lambda p, *a: calling(p._replace(data=p.data[:, ::-1].copy()), *a)
    )
    with pm.Model() as model:
        pm.Gumbel("y", pm.Normal("b") * X, 1, observed=Y)
    with pytest.raises(pma.UnsupportedModelError, match="differs from what was read"):
        pma.RegressionStep(model=model)
    monkeypatch.setattr("pymc_augment.reading.guard._first_difference", lambda *_: None)
    with pytest.raises(AssertionError, match=WRONG):
        assert_exact(model, np.linspace(-4, 4, 500))


@pytest.mark.parametrize("bad", [0.0, 1.0, 1.5])
def test_an_outcome_outside_the_support_is_named(bad):
    with pm.Model():
        y = np.where(np.arange(24) == 7, bad, 0.4)
        pm.Beta("y", mu=pt.sigmoid(pm.Normal("b") * X), nu=pm.HalfNormal("nu", 9), observed=y)
        for make in (pma.RegressionStep, pma.auto_step):
            with pytest.raises(pma.UnsupportedModelError, match="'y': row 7 has no density"):
                make()


def test_a_density_that_couples_rows_is_left_with_that_reason():
    with pm.Model():
        eta = pm.Normal("b") * X
        pm.Potential("partial", (eta - pt.log(pt.exp(eta).cumsum())).sum())
        assert "couples rows" in pma.explain().loc["b", "reason"]


def test_an_augmentation_is_preferred_and_new_data_are_followed():
    with pm.Model() as model:
        pm.Bernoulli("first", logit_p=pm.Normal("a") * X, observed=ONES)
        pm.Gumbel("second", pm.Normal("b") * X, 0.3, observed=pm.Data("y", X))
        assert pma.explain()["step"].tolist() == ["PolyaGammaStep", "RegressionStep"]
        steps = pma.auto_step()
        pm.set_data({"y": -X})
    assert chains.drive(model, steps, 200)["b"].mean() < -0.7
    assert isinstance(binding_of(steps[0]).block.regression.equations[0].families[0], General)
