"""`CompiledNUTS` on PyMC models: alone, and taking turns with Gibbs blocks."""

import copy

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from scipy import special, stats

import pymc_augment as pma
from pymc_augment.chain.chain import Chain
from pymc_augment.reading.reverse import rules
from pymc_augment.tape.reverse.ledger import Ledger
from tests import chains

QUIET = {"random_seed": 0, "progressbar": False, "compute_convergence_checks": False}
STATISTICS = {"diverging", "energy", "tree_depth", "n_steps", "step_size", "acceptance_rate"}
RNG = np.random.default_rng(0)
X, NOISE = RNG.normal(size=(2, 30))


@pytest.fixture(scope="module")
def rate():
    """A Beta rate under counts that can be replaced, with its step."""
    with pm.Model() as model:
        counts = pm.Data("counts", [3, 5])
        pm.Binomial("y", 10, pm.Beta("rate", 2, 8), observed=counts)
        return model, pma.CompiledNUTS()


def assert_beta(draws, successes):
    scores = special.ndtri(stats.beta.cdf(draws, 2 + successes, 28 - successes))
    chains.assert_moments(scores, 0, 1, min_ess=300)


def test_alone_it_is_exact_and_reports_as_pymc_does(rate):
    model, step = rate
    one, two = (
        pma.sample(2000, model=model, step=step, cores=n, chains=2, **QUIET) for n in (1, 2)
    )
    assert_beta(one.posterior["rate"].values[1], 8)
    np.testing.assert_array_equal(one.posterior["rate"], two.posterior["rate"])
    assert set(one.sample_stats.data_vars) >= STATISTICS and "sweeps" not in one.sample_stats
    assert one.sample_stats["diverging"].dtype == bool
    last = special.logit(one.posterior["rate"].values[0, -1:])
    assert one.sample_stats["lp"].values[0, -1] == pytest.approx(chains.log_density(model)(last))


def test_it_is_a_step_for_pm_sample(rate):
    model, step = rate
    result = pm.sample(1500, tune=300, model=model, step=step, chains=1, **QUIET)
    assert_beta(result.posterior["rate"].values[0], 8)
    assert set(result.sample_stats.data_vars) >= STATISTICS


def test_a_copy_goes_on_with_the_same_draws(rate):
    model, step = rate
    point = {name: draws[-1] for name, draws in chains.run(model, step, 3, tune=30).items()}
    twins = cloudpickle.loads(cloudpickle.dumps(step)), copy.deepcopy(step)
    expected = step.step(point)[0]
    assert [twin.step(point)[0] for twin in twins] == [expected] * 2


@pytest.mark.parametrize("successes", [0, 20], ids=["none", "in conflict"])
def test_it_follows_new_data(rate, successes):
    model, step = rate
    try:
        pm.set_data({"counts": [successes // 2] * 2}, model=model)
        result = pma.sample(2000, model=model, step=step, chains=1, **QUIET)
    finally:
        pm.set_data({"counts": [3, 5]}, model=model)
    assert_beta(result.posterior["rate"].values[0], successes)


def remembered(memory):
    """Return the recursion's values, for a column of memories."""
    felt = [np.zeros_like(memory)]
    for today in X:
        felt.append(memory * felt[-1] + today)
    return np.hstack(felt[1:])


@pytest.mark.parametrize(
    ("signal", "way"), [(1, "tape"), (0, "tape"), (1, "compiled"), (1, "carrying")]
)
def test_it_takes_turns_on_a_recursion_in_one_compiled_loop(signal, way, monkeypatch):
    y = signal * remembered(np.array([0.5])) + NOISE
    with pm.Model() as model:
        memory, slope = pm.Beta("memory", 3, 3), pm.Normal("slope", 0, 1)
        felt = pytensor.scan(
            lambda today, before, m: m * before + today,
            pt.as_tensor(X),
            pt.zeros((), "float64"),
            memory,
            return_updates=False,
        )
        pm.Normal("y", slope * felt, 1, observed=y)
        steps = [pma.ScaleMixtureStep([slope])]
        if way != "carrying":
            steps.append(pma.CompiledNUTS([memory], accelerate=way == "tape"))
    draw, seen = Chain.draw, []
    monkeypatch.setattr(Chain, "draw", lambda c, *a, **k: seen.append(c) or draw(c, *a, **k))
    draws = chains.as_matrix(chains.drive(model, steps, 4000))
    assert len(seen[-1].blocks) == 2 and seen[-1].loop._code.size and not seen[-1].loop._python

    def log_density(points):
        rate, slope = special.expit(points[:, :1]), points[:, 1:]
        priors = 3 * np.log(rate * (1 - rate)) - slope**2 / 2
        return priors[:, 0] - ((y - slope * remembered(rate)) ** 2).sum(axis=1) / 2

    axes = np.linspace(-7, 7, 200), np.linspace(-2, 3, 200)
    chains.assert_moments(draws, *chains.grid_moments(log_density, *axes), min_ess=400)


def beside_a_parent(shares_rows, groups=0):
    with pm.Model() as model:
        mean, eta = pm.Normal("mean"), pm.Normal("slope") * X
        pm.Gumbel("child", mean, 1)
        if groups:
            eta += pm.Normal("u", 0, pm.HalfNormal("sd"), shape=groups)[np.arange(30) % groups]
        pm.Normal("y", eta + mean if shares_rows else eta, observed=NOISE)
    return model


@pytest.mark.parametrize(
    ("shares_rows", "groups", "has_gibbs"), [(True, 0, False), (False, 0, True), (True, 10, True)]
)
def test_sample_puts_a_few_coefficients_of_its_own_rows_into_the_path(
    shares_rows, groups, has_gibbs, monkeypatch
):
    monkeypatch.setattr(pm, "sample", lambda **_: pytest.fail("pm.sample ran."))
    options = {"chains": 1, "idata_kwargs": {"include_transformed": True}} | QUIET
    result = pma.sample(500, model=(model := beside_a_parent(shares_rows, groups)), **options)
    assert "n_steps" in result.sample_stats and result.sample_stats["sweeps"].any() == has_gibbs
    last = [result.posterior[value.name].values[0, -1].ravel() for value in model.value_vars]
    expected = chains.log_density(model)(np.concatenate(last))
    assert result.sample_stats["lp"].values[0, -1] == pytest.approx(expected)


class Cube(Op):
    """An operation that only Python can run."""

    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.asarray(inputs[0] ** 3)


class SmoothCube(Cube):
    def grad(self, inputs, slopes):
        return [3 * inputs[0] ** 2 * slopes[0]]


def test_a_python_operation_samples_on_two_threads():
    with pm.Model() as model:
        pm.Normal("y", SmoothCube()(pm.Normal("x")), 2, observed=1.0)
        draws = chains.drive(model, [pma.CompiledNUTS()], 1500)["x"]
    grid = np.linspace(-5, 5, 500)
    exact = chains.grid_moments(lambda x: -(x[:, 0] ** 2) / 2 - (x[:, 0] ** 3 - 1) ** 2 / 8, grid)
    chains.assert_moments(draws, *exact)


def test_what_it_cannot_take_is_named():
    with pm.Model():
        x, count = pm.Normal("x"), pm.Poisson("count", 2)
        pm.Normal("y", Cube()(x) + count, observed=1.0)
        with pytest.raises(pma.UnsupportedModelError, match="'count': it is discrete"):
            pma.CompiledNUTS([count])
        with pytest.raises(pma.UnsupportedModelError, match="'x': PyTensor has no gradient"):
            pma.CompiledNUTS([x])
        with pytest.raises(ValueError, match="target_accept"):
            pma.CompiledNUTS(target_accept=1)
        with pytest.raises(ValueError, match="max_treedepth"):
            pma.CompiledNUTS(max_treedepth=0)


def test_a_start_with_no_density_or_no_gradient_is_an_error_that_names_it():
    with pm.Model():
        pm.Normal("y", pt.sqrt(pm.Normal("x")) + pm.Normal("other"), observed=1.0)
        options = {"step": pma.CompiledNUTS(), "chains": 1} | QUIET
        with pytest.raises(pma.UnsupportedModelError, match="density of 'y' is not finite"):
            pma.sample(initvals={"x": -1.0}, **options)
        with pytest.raises(pma.UnsupportedModelError, match="Cannot sample 'x': its gradient"):
            pma.sample(initvals={"x": 0.0}, **options)


def test_it_shares_a_run_and_its_statistics_with_pymcs_own_nuts():
    with pm.Model():
        first = pm.Normal("first")
        pm.Normal("second", first)
        step = pma.CompiledNUTS([first])
        with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
            result = pm.sample(5, tune=5, chains=1, step=step, **QUIET)
    assert result.sample_stats["step_size"].shape == (1, 5, 2)


def test_another_blocks_exponential_is_not_rounded_before_its_log_is_taken():
    with pm.Model() as model:
        one, other = pm.Normal("one", -800, 2), pm.Normal("other", -800, 1)
        pm.Potential("sum", pt.log(pt.exp(one) + pt.exp(other)))
        steps = [pma.CompiledNUTS([one]), pma.CompiledNUTS([other])]
    draws = chains.as_matrix(chains.drive(model, steps, 4000)) + 800
    share = special.expit(1.5)  # Each exponential tilts its own normal by its variance.
    means, spread = np.array([4 * share, 1 - share]), share * (1 - share)
    chains.assert_moments(draws, means, np.sqrt([4 + 16 * spread, 1 + spread]), min_ess=400)


def test_a_tape_that_differs_from_the_model_is_dropped_or_else_named(monkeypatch):
    monkeypatch.setitem(rules._FOLDS, "Maximum", "min")
    with pm.Model():
        pm.Potential("term", -pm.Normal("x", shape=2).max())
        assert pma.CompiledNUTS()._parts.bindings[0].gradient.tape is None
    with pm.Model():
        pm.Potential("term", -pt.softplus(pm.Normal("x", 50, shape=2, initval=[0, 0]) - 40).max())
        with pytest.raises(pma.UnsupportedModelError, match="accelerate=False"):
            pma.sample(20, step=pma.CompiledNUTS(), chains=1, **QUIET)


def test_a_state_that_only_the_tape_calls_impossible_is_named(monkeypatch):
    def of_positive_bases(ledger, base, exponent):
        return ledger.apply("exp", ledger.apply("mul", exponent, ledger.apply("log", base)))

    monkeypatch.setattr(Ledger, "_real_power", of_positive_bases)
    with pm.Model():
        x = pm.Normal("x", 1.1, 2)
        pm.Potential("term", -(pt.tanh(x) ** 1024))
        with pytest.raises(pma.UnsupportedModelError, match="accelerate=False"):
            pma.sample(200, step=pma.CompiledNUTS(), chains=1, **QUIET)


def test_a_steep_prior_does_not_get_a_hopeless_start():
    with pm.Model():
        pm.Weibull("length", 60, 3), pm.Normal("other")
        options = {"tune": 1, "chains": 4, "discard_tuned_samples": False} | QUIET
        first = pma.sample(1, step=pma.CompiledNUTS(max_treedepth=1), **options).warmup_posterior
    assert first["length"].max() < 3.5 and np.ptp(first["other"].values) > 0.5


def test_missing_values_are_imputed():
    y = np.ma.masked_array(NOISE[:10], np.arange(10) < 2)
    with pm.Model() as model, pytest.warns(pm.ImputationWarning):
        pm.Normal("y", pm.Flat("mean"), observed=y)
    draws = chains.drive(model, [pma.CompiledNUTS(model=model)])["y_unobserved"]
    chains.assert_moments(draws, np.full(2, y.mean()), np.sqrt(1 + 1 / 8))


def test_variables_with_no_entries_are_not_taken():
    with pm.Model(), pytest.raises(pma.UnsupportedModelError, match="'none'.*no entries"):
        pma.CompiledNUTS([pm.Beta("none", 1, 1, shape=0)])
