"""Gradients beside Gibbs moves under `pma.sample`: carrying, and the choice between them."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import signal, special

import pymc_augment as pma
from pymc_augment.blocks.gradient import carrying
from pymc_augment.chain.mixing import Mixing, slowest_time
from pymc_augment.driver import lineups
from pymc_augment.driver.trial import Abandoned, Trial
from pymc_augment.reading.gradient import Gradient
from tests import chains
from tests.exactness import WRONG

QUIET = {"random_seed": 0, "progressbar": False, "compute_convergence_checks": False}
GROUP = np.arange(400) % 40
X, NOISE = np.random.default_rng(0).normal(size=(2, 400))


def tied(slope=1.0, prior_mean=0.0):
    """NUTS's slope is all but collinear with the step's. Return the exact posterior too."""
    Z = np.column_stack([X + 0.01 * NOISE[::-1], X, GROUP[:, None] == np.arange(40)])
    y, means = slope * X + NOISE, np.r_[prior_mean, np.zeros(41)]
    with pm.Model() as model:
        theirs, ours, u = (
            pm.Normal("theirs", prior_mean),
            pm.Normal("ours"),
            pm.Normal("u", shape=40),
        )
        pm.Normal("y", theirs * Z[:, 0] + ours * X + u[GROUP], 1, observed=y)
        steps = [pma.ScaleMixtureStep([ours, u])]
    covariance = np.linalg.inv(Z.T @ Z + np.eye(42))
    return model, steps, covariance @ (Z.T @ y + means), np.sqrt(np.diag(covariance))


@pytest.mark.parametrize(("slope", "prior_mean"), [(1, 0), (0, 0), (1, 30)])
def test_carrying_is_exact_and_frees_a_tied_variable(slope, prior_mean):
    model, steps, mean, sd = tied(slope, prior_mean)
    chains.assert_moments(chains.as_matrix(chains.drive(model, steps, 3000)), mean, sd, min_ess=400)


def test_past_the_limit_of_carrying_the_steps_take_turns_and_are_slow(monkeypatch):
    monkeypatch.setattr(lineups, "_MOST_SLOPES", 40)
    model, steps, mean, sd = tied()
    with pytest.warns(UserWarning, match="'theirs' will mix slowly"):
        draws = chains.as_matrix(chains.drive(model, steps, 3000))
    assert chains.errors_from(draws, mean, sd)[1] < 100


def test_a_gradient_of_the_wrong_place_is_caught(monkeypatch):
    target = carrying.Carrier.target

    def unplaced(self, slopes):  # The path is weighed with the coefficients half left behind.
        found = target(self, slopes)
        return found._replace(calls=[lambda: self.placing(0.99 * slopes)(), *found.calls[1:]])

    monkeypatch.setattr(carrying.Carrier, "target", unplaced)
    model, steps, mean, sd = tied(prior_mean=30)
    with pytest.raises(AssertionError, match=WRONG):
        chains.assert_moments(chains.as_matrix(chains.drive(model, steps, 2000)), mean, sd, 5)


@pytest.mark.parametrize("effect", [1.0, 0.0])
def test_carrying_with_a_scale_that_may_vanish(effect):
    y = effect * np.sin(GROUP[:80]) + NOISE[:80]
    with pm.Model() as model:
        scale, z = pm.HalfCauchy("scale", 0.5), pm.Normal("z", shape=40)
        pm.Normal("y", scale * z[GROUP[:80]], 1, observed=y)
        steps = [pma.ScaleMixtureStep([z])]
    squares = (y.reshape(2, 40).mean(axis=0) ** 2).sum()

    def log_density(points):
        variance = np.exp(2 * points[:, 0]) + 0.5
        prior = points[:, 0] - np.log(variance - 0.25)
        return prior - 20 * np.log(variance) - squares / (2 * variance)

    exact = chains.grid_moments(log_density, np.linspace(-16, 2, 2000))
    chains.assert_moments(chains.drive(model, steps, 8000)["scale_log__"], *exact)


def shared_variance():
    """Three sets of standardised effects and the errors have shares of one variance."""
    sets = GROUP, np.arange(400) // 40, np.arange(400) // 4
    y = 0.2 * NOISE + sum(X[100 * number + index] for number, index in enumerate(sets))
    with pm.Model() as model:
        sd = pt.sqrt(pm.Dirichlet("w", np.ones(4)) * pm.Exponential("total", 0.3))
        effects = [pm.Normal(f"z{n}", shape=len(set(index)))[index] for n, index in enumerate(sets)]
        pm.Normal("y", sum(sd[n] * z for n, z in enumerate(effects)), sd[3], observed=y)
    return model


def test_gradients_take_over_where_the_moves_mix_badly_and_a_seed_fixes_the_draws():
    model = shared_variance()
    one, two = (pma.sample(500, model=model, chains=2, cores=n, **QUIET) for n in (1, 2))
    np.testing.assert_array_equal(one.posterior["w"], two.posterior["w"])
    assert one.sample_stats["n_steps"].all() and not one.sample_stats["sweeps"].any()
    assert az.ess(one)["w"].min() > 100
    assert "If the Gibbs moves mix slowly" in repr(pma.explain(model))


def test_a_well_mixing_multilevel_model_records_no_gradient(monkeypatch):
    monkeypatch.setattr(Gradient, "differentiate", lambda _: pytest.fail("NUTS was tried."))
    with pm.Model() as model:
        u = pm.Normal("u", 0, pm.HalfNormal("sd"), shape=40)
        pm.Bernoulli("y", logit_p=u[GROUP], observed=np.sin(GROUP) > NOISE)
    assert "n_steps" not in pma.sample(200, model=model, chains=2, **QUIET).sample_stats
    assert "NUTS" not in repr(pma.explain(model))


@pytest.mark.parametrize("nuts_first", [False, True])
def test_a_tiny_funnel_gets_the_moves_even_if_nuts_starts(nuts_first, monkeypatch):
    if nuts_first:
        monkeypatch.setattr(lineups, "why_gradients", lambda *_: "it is told to")
    with pm.Model() as model:
        log_sd = pm.Normal("log_sd", 0, 3)
        beta = pm.Normal("beta", 0, pt.exp(log_sd), shape=6)
        pm.Normal("y", np.cos(np.outer(X[:8], np.arange(6))) @ beta, 100, observed=NOISE[:8])
    assert "CompiledNUTS" not in repr(pma.explain(model))
    result = pma.sample(3000, model=model, chains=1, **QUIET)
    assert "n_steps" not in result.sample_stats
    assert result.posterior["log_sd"].min() < -7


def test_a_tiny_curve_starts_with_nuts():
    with pm.Model() as model:
        pm.Normal(
            "y", pm.Normal("top") * pt.exp(-pm.LogNormal("rate") * X[:20] ** 2), observed=NOISE[:20]
        )
    assert "first tries CompiledNUTS" in repr(pma.explain(model))
    assert not pma.sample(50, model=model, chains=1, **QUIET).sample_stats["sweeps"].any()


def test_steps_that_cannot_share_a_compiled_chain_give_way_to_nuts(monkeypatch):
    monkeypatch.setattr(pm, "sample", lambda **_: pytest.fail("pm.sample ran."))
    with pm.Model() as model:
        curve = pt.cumprod(pm.LogNormal("growth", 0, 0.1, shape=40))[GROUP]
        pm.Normal("y", curve + pm.ZeroSumNormal("u", shape=80)[np.arange(400) % 80], observed=GROUP)
    assert pma.sample(50, model=model, chains=1, **QUIET).sample_stats["n_steps"].all()


class Candidate:
    def may_beat(self, mixing):
        return mixing.time > 10


def test_a_trial_keeps_a_good_first_lineup_without_a_probe():
    trial = Trial([first := Candidate(), Candidate()], draws=1000)
    trial.judge(Mixing(3, 1.0), probe=None)
    assert trial.lineup is first


@pytest.mark.parametrize(
    ("rival", "wins"),
    [(Mixing(2, 5.0), True), (Mixing(2, 50.0), False), (Mixing(2, 5.0, 0.02), False)],
)
def test_a_trial_takes_the_cheaper_effective_draw_unless_it_diverges(rival, wins):
    trial = Trial(candidates := [Candidate(), Candidate()], draws=1000)
    with pytest.raises(Abandoned):
        trial.judge(Mixing(20, 1.0), lambda _: Mixing(20, 1.0))
    try:
        trial.judge(rival, lambda _: rival)
    except Abandoned:
        assert not trial.is_open
    assert trial.lineup is candidates[wins]


def test_a_rival_that_spends_its_budget_is_given_up():
    trial = Trial([first := Candidate(), Candidate()], draws=1000)
    with pytest.raises(Abandoned):
        trial.judge(Mixing(20, 1.0), lambda _: Mixing(20, 1.0))
    trial.spend(1000)
    with pytest.raises(Abandoned):
        trial.spend(1001)
    assert trial.lineup is first and not trial.is_open


def test_the_slowest_time_is_that_of_the_slowest_or_a_stuck_column():
    noise = np.random.default_rng(0).normal(size=(20_000, 3))
    noise[:, 1] = special.expit(signal.lfilter([1], [1, -0.9], noise[:, 1]))
    assert slowest_time(noise) == pytest.approx(19, rel=0.25)
    assert slowest_time(np.column_stack([noise[:100], np.ones(100)])) == 100


@pytest.mark.parametrize("groups", [32, 33, 120])
@pytest.mark.parametrize("stacked", [False, True])
def test_variables_made_in_a_loop_are_one_factor(groups, stacked):
    y = NOISE[: 3 * groups].reshape(groups, 3)
    with pm.Model() as model:
        mean = pm.Normal("mean")
        effects = [pm.Normal(f"a{j}", mean, 0.5) for j in range(groups - 1)]
        if stacked:
            pm.Normal("y", pt.stack([*effects, mean])[:, None], observed=y)
        for j, effect in enumerate([] if stacked else [*effects, mean]):
            pm.Normal(f"y{j}", effect, observed=y[j])
        steps = pma.auto_step()
    [equation] = steps[0]._parts.bindings[0].block.regression.equations
    assert groups < 34 or equation.design.columns == 1 == len(equation.groups)
    precisions = np.r_[np.full(groups - 1, 1 / (0.25 + 1 / 3)), 3]
    total = 1 + precisions.sum()
    draws = chains.drive(model, steps, 2000)["mean"]
    chains.assert_moments(draws, precisions @ y.mean(axis=1) / total, total**-0.5)
