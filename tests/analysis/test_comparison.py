import sys

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from scipy import signal

import pymc_augment as pma
from pymc_augment.analysis.comparison import compare_runs
from tests.analysis.results import result


def chain(rng, size=3, memory=0.0):
    noise = rng.normal(size=(2200, size)) * np.sqrt(1 - memory**2)
    return signal.lfilter([1], [1, -memory], noise, axis=0)[200:]


def compare(ours, theirs, seconds=(1.0, 1.0), diverging=None):
    runs = result(b=ours, seconds=seconds[0]), result(2, seconds[1], diverging, b=theirs)
    return compare_runs(*runs, ["b"], [5.0, 5.0], "nutpie")


def probit():
    with pm.Model() as model:
        alpha = pm.Normal("alpha")
        pm.Bernoulli("y", pm.math.invprobit(alpha), observed=[1, 0, 1, 1, 0, 1])
    return model


def test_a_right_step_passes_and_a_shifted_one_is_flagged():
    options = {"cores": 1, "random_seed": 0, "tune": 300}
    right = pma.compare_with_nuts(probit(), **options)
    assert right.agrees and right.sampler == "nutpie", right
    assert (right.seconds["total"] > right.seconds["sampling"]).all()

    class Shifted(pma.AlbertChibStep):
        def step(self, point):
            point, stats = super().step(point | {"alpha": point["alpha"] - 0.15})
            return point | {"alpha": np.asarray(point["alpha"] + 0.15)}, stats

    with probit():
        wrong = pma.compare_with_nuts(step=Shifted(), **options)
    assert not wrong.agrees
    assert wrong.table.loc["alpha", "mean_gap"] > wrong.limit
    assert "DISAGREE on ['alpha']" in wrong.summary


@pytest.mark.slow
def test_without_nutpie_the_rival_is_pymcs_nuts(monkeypatch):
    monkeypatch.setitem(sys.modules, "nutpie", None)
    found = pma.compare_with_nuts(probit(), cores=1, random_seed=0, target_accept=0.9)
    assert found.agrees and found.sampler == "PyMC's NUTS"
    assert "tree_depth" in found.nuts_idata.sample_stats


@pytest.mark.slow
def test_missing_outcomes_are_compared_too():
    with pm.Model(), pytest.warns(pm.exceptions.ImputationWarning):
        y = np.ma.masked_less([1, 0, -1, 1], 0)
        pm.Bernoulli("y", pm.math.invprobit(pm.Normal("alpha")), observed=y)
        found = pma.compare_with_nuts(cores=1, random_seed=0, draws=2000)
    assert found.agrees and list(found.table.index) == ["alpha", "y_unobserved"]


def test_the_limit_allows_for_many_skewed_and_correlated_entries(rng):
    few = compare(chain(rng), chain(rng))
    many = compare(np.exp(chain(rng, 200)), np.exp(chain(rng, 200, memory=0.6)))
    assert many.agrees and few.agrees
    assert many.table.loc["b", "mean_gap"] > 2.5 and few.limit < many.limit < 5.5


@pytest.mark.parametrize("column, shift, scale", [("mean_gap", 0.3, 1), ("sd_gap", 0, 0.8)])
def test_one_wrong_entry_is_flagged_and_plotted(rng, column, shift, scale):
    ours = chain(rng, 20)
    ours[:, 7] = shift + scale * ours[:, 7]
    found = compare(ours, chain(rng, 20))
    assert not found.agrees and found.table.loc["b", column] > found.limit
    figure = found.plot(count=1)
    assert [ax.get_title()[:5] for ax in figure.axes] == ["b[7]:"]
    plt.close(figure)


@pytest.mark.parametrize("fault", ["frozen", "one chain frozen", "slow", "nan"])
@pytest.mark.parametrize("side", [0, 1])
def test_a_stuck_run_cannot_pass(rng, fault, side):
    runs = [chain(rng), chain(rng)]
    stuck = runs[side][:, 1]
    if fault == "slow":
        stuck[:] = chain(rng, 1, memory=0.995)[:, 0]
    else:
        stuck[: 1000 if fault == "one chain frozen" else None] = np.nan if fault == "nan" else 0
    found = compare(*runs)
    assert not found.agrees
    assert f"{['The step', 'nutpie'][side]} has not mixed" in found.summary


def test_a_structural_constant_is_skipped_but_a_frozen_variable_is_not(rng):
    assert compare(chain(rng) * [0, 1, 1], chain(rng) * [0, 1, 1]).agrees
    frozen = compare(np.ones((2000, 3)), np.ones((2000, 3)))
    assert not frozen.agrees and "stuck" in repr(frozen)


def test_it_says_who_wins_and_counts_divergences(rng):
    ours, theirs = chain(rng), chain(rng)
    slower = compare(ours, theirs, seconds=(4.0, 1.0), diverging=np.arange(2000) < 7)
    assert slower.speedup == pytest.approx(0.25, rel=0.25)
    assert "Sampling: NUTS wins" in slower.summary and "nutpie had 7 divergences" in slower.summary
    assert slower.table.loc["b", "ess_per_second"] == slower.table.loc["b", "ess"] / 4
    assert "Sampling: the step wins" in compare(ours, theirs, seconds=(1.0, 4.0)).summary


@pytest.mark.parametrize(
    "options",
    [{"chains": 1}, {"var_names": ["y"]}, {"nuts_sampler": "stan"}, {"target_accept": 2}],
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        pma.compare_with_nuts(probit(), **options)
