"""The manual's listings of a block and of a move are complete: one more line makes each run."""

import copy
import re
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_augment as pma
from pymc_augment.blocks.regression import table
from pymc_augment.chain.chain import Chain
from pymc_augment.steps import auto
from tests import chains
from tests import small_models as models
from tests.exactness import WRONG, alone, assert_chain_matches, assert_invariant

PAGE = Path(__file__).parents[2] / "docs" / "developing.md"
CASE = models.case("ordered probit", models.shifted)
QUIET = {"chains": 2, "random_seed": 0, "progressbar": False, "compute_convergence_checks": False}
TRIALS, COUNTS = np.array([12, 20, 9, 15]), np.array([2, 17, 4, 1])
Y = np.array([0.4, 2.1, -0.3, 1.2, 1.9])


def listed(name, edit):
    listings = re.findall(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL)
    [code] = [code for code in listings if f"class {name}(" in code]
    exec(edit(code), names := {"__name__": "builtins"})
    return names[name]


def add_move(monkeypatch, edit=lambda code: code):
    kind = listed("RandomWalk", edit)
    monkeypatch.setattr(table, "MOVES", [*table.MOVES, kind])
    return kind


def add_block(monkeypatch, edit=lambda code: code):
    monkeypatch.setattr(auto, "STEPS", [listed("BetaBinomialStep", edit), *auto.STEPS])


def test_the_listed_move_is_exact_alone_and_among_the_others(monkeypatch):
    assert_invariant(*CASE, alone(add_move(monkeypatch)), times=4)
    assert_chain_matches(*CASE)


def test_a_listing_that_never_goes_back_is_caught(monkeypatch):
    kind = add_move(monkeypatch, lambda code: code.replace("if_rejected=undo", "if_rejected=[]"))
    with pytest.raises(AssertionError, match=WRONG):
        assert_invariant(*CASE, alone(kind), times=4)


def rates_beside_a_regression():
    """Each block reads the other, since the outcome's sd is also the rates' concentration."""
    with pm.Model() as model:
        sd = pm.LogNormal("sd", 0, 0.7)
        pm.Normal("y", pm.Normal("mean", 0, 2), sd, observed=Y)
        rates = pm.Beta("rates", 3 * sd, 2 * sd, shape=4)
        pm.Binomial("counts", TRIALS, rates, observed=COUNTS)
    return model


def assert_exact(draws):
    """Hold the mean, the log sd and the rates to quadrature with the rates summed out."""
    mean, log_sd = (
        a.ravel() for a in np.meshgrid(np.linspace(-6, 8, 281), np.linspace(-3, 3, 241))
    )
    sd = np.exp(log_sd)[:, None]
    log_density = stats.norm.logpdf(mean, 0, 2) + stats.norm.logpdf(log_sd, 0, 0.7)
    log_density += stats.norm.logpdf(Y, mean[:, None], sd).sum(axis=1)
    log_density += stats.betabinom.logpmf(COUNTS, TRIALS, 3 * sd, 2 * sd).sum(axis=1)
    a, b = 3 * sd + COUNTS, 2 * sd + TRIALS - COUNTS
    given = np.column_stack([mean, log_sd, special.digamma(a) - special.digamma(b)])
    weights = special.softmax(log_density)
    variance = weights @ (given - weights @ given) ** 2
    variance[2:] += weights @ (special.polygamma(1, a) + special.polygamma(1, b))
    found = np.column_stack([draws["mean"], draws["sd_log__"], draws["rates_logodds__"]])
    chains.assert_moments(found, weights @ given, np.sqrt(variance), min_ess=1000)


@pytest.mark.parametrize("runner", [chains.drive, chains.run], ids=["pma.sample", "pm.sample"])
def test_the_listed_block_is_exact_beside_a_regression(runner, monkeypatch):
    add_block(monkeypatch)
    steps = pma.auto_step(model := rates_beside_a_regression())
    assert [type(step).__name__ for step in steps] == ["BetaBinomialStep", "RegressionStep"]
    assert_exact(runner(model, steps, 6000))


def test_a_block_that_never_catches_up_is_caught(monkeypatch):
    add_block(monkeypatch, lambda code: code.replace("return self._computing", "return []"))
    model = rates_beside_a_regression()
    with pytest.raises(AssertionError, match=WRONG):
        assert_exact(chains.drive(model, pma.auto_step(model), 100_000))


def test_the_two_blocks_run_in_one_loop_with_no_return_to_python(monkeypatch):
    add_block(monkeypatch)
    steps, draw, seen = pma.auto_step(model := rates_beside_a_regression()), Chain.draw, []
    monkeypatch.setattr(Chain, "draw", lambda c, *a, **k: seen.append(c) or draw(c, *a, **k))
    result = pma.sample(500, model=model, step=steps, cores=1, **QUIET)
    assert [type(block).__name__ for block in seen[-1].blocks] == [
        "BetaBinomialBlock",
        "RegressionBlock",
    ]
    assert len(seen) < 20 and seen[-1].loop._code.size and not seen[-1].loop._python
    again = pma.sample(500, model=model, step=copy.deepcopy(steps), cores=2, **QUIET)
    np.testing.assert_array_equal(result.posterior["rates"], again.posterior["rates"])


def test_explain_and_lp_know_the_listed_block(monkeypatch):
    add_block(monkeypatch)
    model = rates_beside_a_regression()
    row = pma.explain(model, moves=True).loc["rates"]
    assert (row["block"], row["moves"]) == ("BetaBinomialBlock 1", "BetaDraw")
    result = pma.sample(3, model=model, idata_kwargs={"include_transformed": True}, **QUIET)
    last = [result.posterior[value.name].values[1, -1].ravel() for value in model.value_vars]
    expected = chains.log_density(model)(np.concatenate(last))
    assert result.sample_stats["lp"].values[1, -1] == pytest.approx(expected)
