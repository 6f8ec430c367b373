"""`DiscreteStep` against enumeration."""

import pickle

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special

import pymc_augment as pma
from pymc_augment.blocks.discrete.windows import Windows
from pymc_augment.blocks.summed import moves, proposals
from pymc_augment.calls.flow import together
from pymc_augment.driver import sample as driver
from pymc_augment.kernels.mixed_t import MixedT
from pymc_augment.reading.evaluate import evaluate
from pymc_augment.reading.labels import labelled
from pymc_augment.reading.replay import Replay
from tests import chains
from tests.discrete_models import CASES, build, exact, normal
from tests.marks import slow_but

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::DeprecationWarning")
QUIET = {"quiet": True, "compute_convergence_checks": False, "chains": 2, "random_seed": 0}


def assert_enumerated(name, draws, tolerance=0.01, min_ess=1000):
    """``draws`` has each variable's, on its own scale."""
    chances, means, sds, reference_ess = exact(name)
    for key, (_, values) in CASES[name][1].items():
        found = (draws[key][..., None] == values).mean(axis=0)
        assert np.abs(found - chances[key]).max() < tolerance, f"'{key}' is not as enumerated"
    for key in means:
        chains.assert_moments(draws[key], means[key], sds[key], min_ess, reference_ess)


def pooled(result):
    return {
        name: np.concatenate(draws.values) for name, draws in result.posterior.data_vars.items()
    }


def assert_lp_is_the_models(result, model):
    for draw in (0, 7, -1):
        point = {v: result.posterior[v.name].values[1, draw] for v in model.value_vars}
        expected = evaluate([model.logp()], point)[0]
        assert result.sample_stats["lp"].values[1, draw] == pytest.approx(expected, rel=1e-6)


QUICK = (
    *("far_apart", "ordered", "no_signal", "conflict", "occupancy", "chain_by_potential"),
    *("chain_by_scan", "change_point", "knot", "population", "mixture"),
)


@pytest.mark.parametrize("name", slow_but(CASES, *QUICK))
def test_each_kind_of_model(name):
    model = build(name)[0]
    steps = [pma.DiscreteStep(model=model)]
    if name != "three_change_points":
        assert len(steps[0].vars) == len(model.free_RVs)
        assert set(pma.explain(model)["step"]) == {"DiscreteStep"}
    options = {"idata_kwargs": {"include_transformed": True}}
    result = pma.sample(40_000, step=steps, model=model, **QUIET, **options)
    assert_enumerated(name, pooled(result))
    assert_lp_is_the_models(result, model)


@pytest.mark.parametrize("name", ["ordered", "occupancy", "chain_by_potential", "knot", "trials"])
def test_membership_averages_the_exact_probabilities(name):
    model, [(key, (_, values))] = build(name)[0], CASES[name][1].items()
    names = [rv.name for rv in model.free_RVs if rv.name != key]
    shares = pma.membership(pma.sample(6000, model=model, var_names=names, **QUIET), model=model)
    np.testing.assert_allclose(shares.sel(state=list(values)), exact(name)[0][key], atol=0.01)


def test_membership_of_a_mixture_is_that_of_its_labels():
    model = build("mixture")[0]
    result = pma.sample(20_000, model=model, **QUIET)
    np.testing.assert_allclose(
        pma.membership(result, model=model), exact("far_apart")[0]["z"], atol=0.01
    )
    assert len(pma.plot_membership(result, x=np.arange(5), model=model).collections) == 2
    with pytest.raises(ValueError, match="x has 2 entries. Pass 5"):
        pma.plot_membership(result, x=[1, 2], model=model)


def test_membership_counts_what_cannot_be_summed_and_asks_which_of_several():
    model = build("population")[0]
    result = pma.sample(500, model=model, **QUIET)
    share = (result.posterior["n"] == 9).mean()
    assert pma.membership(result, model=model).sel(state=9) == pytest.approx(float(share))
    assert pma.plot_membership(result, model=model).get_xlabel() == "n"
    with pytest.raises(ValueError, match=r"Choose among \['species', 'z'\]"):
        pma.membership(result, model=build("species_within_sites")[0])


def beside(name, make_steps, draws=6000):
    """Run steps by hand, as pm.sample does, and return each variable on its own scale."""
    model = build(name)[0]
    with model:
        chain = chains.run(model, make_steps(model), draws)
    graphs = model.replace_rvs_by_values(model.free_RVs)
    draws = {value: chain[value.name] for value in model.value_vars}
    chunks = Replay(graphs, {value: each[0] for value, each in draws.items()}).chunks(draws)
    parts = zip(*chunks, strict=True)
    return {rv.name: np.concatenate(p) for rv, p in zip(model.free_RVs, parts, strict=True)}


@pytest.mark.parametrize("name", ["no_signal", "population", "chain_by_potential"])
@pytest.mark.parametrize("accelerate", [True, False])
def test_a_step_that_is_called_for_each_draw(name, accelerate):
    draws = beside(name, lambda model: pma.DiscreteStep(accelerate=accelerate))
    assert_enumerated(name, draws, tolerance=0.04, min_ess=200)


CONJUGATE = {
    "no_signal": ["w"],
    "occupancy": ["psi", "p"],
    "presence_times_rate": ["rate"],
    "chain_by_potential": ["moves"],
    "chain_of_pymc_extras": ["moves"],
    "change_point": ["rate"],
    "trials": ["p"],
}


@pytest.mark.parametrize("name", slow_but(CONJUGATE, "occupancy"))
def test_the_plain_gibbs_sweep_of_labels_and_conjugate_variables(name):
    def make_steps(model):
        labels = [model[key] for key in CASES[name][1]]
        conjugate = [model[key] for key in CONJUGATE[name]]
        rest = [rv for rv in model.free_RVs if rv not in labels + conjugate]
        nuts = [pma.CompiledNUTS(rest)] if rest else []
        return [pma.DiscreteStep(labels), pma.ConjugateStep(conjugate), *nuts]

    model = build(name)[0]
    with model:
        options = {"idata_kwargs": {"include_transformed": True}}
        result = pma.sample(8000, step=make_steps(model), **QUIET, **options)
    assert_enumerated(name, pooled(result), tolerance=0.04, min_ess=200)
    assert_lp_is_the_models(result, model)


def test_with_no_data_the_priors_come_back():
    with pm.Model():
        w, n = pm.Dirichlet("w", [1.0, 2.0, 3.0]), pm.Poisson("n", pm.Gamma("rate", 300, 0.1))
        z = pm.Categorical("z", w, shape=4)
        pm.Deterministic("twice", 2 * z + 0 * n)
        draws = pooled(pma.sample(10_000, **QUIET))
    shares = np.arange(1, 4) / 6
    chains.assert_moments(draws["w"], shares, np.sqrt(shares * (1 - shares) / 7))
    chains.assert_moments(draws["z"][:, 0] == 1, 1 / 3, np.sqrt(2) / 3)
    chains.assert_moments(draws["n"], 3000, np.sqrt(33_000), min_ess=100)
    assert np.array_equal(draws["twice"], 2 * draws["z"])


def change_point(rows):
    rng, time = np.random.default_rng(rows), np.arange(rows)
    y = rng.normal(size=rows) + 0.5 * (time > rows // 3)
    with pm.Model() as model:
        pm.Normal(
            "y", pm.Normal("step") * (time > pm.DiscreteUniform("k", 0, rows - 1)), observed=y
        )
    after, totals = rows - 1 - time, y.sum() - y.cumsum()
    return model, special.softmax(totals**2 / (after + 1) / 2 - np.log(after + 1) / 2)


@pytest.mark.parametrize(
    ("rows", "has_windows"), [(128, False), (129, False), (600, False), (1300, True)]
)
def test_a_change_point_on_both_sides_of_each_limit(rows, has_windows):
    model, chances = change_point(rows)
    step = pma.DiscreteStep(model=model)
    assert bool(step.bindings[0].readings[0].windowed.size) == has_windows
    found = pooled(pma.sample(1500, step=step, model=model, **QUIET))["k"]
    below = chances[: (median := chances.cumsum().searchsorted(0.5)) + 1].sum()
    chains.assert_moments(found <= median, below, np.sqrt(below * (1 - below)), min_ess=100)


@pytest.mark.parametrize("size", [12, 13, 120, 121])
def test_few_and_many_parameters(size):
    y = np.linspace(-2, 2, size)
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.4, shape=size)
        pm.Normal("y", z * pm.Normal("effect", 0, 2, shape=size), observed=y)
        draws = pooled(pma.sample(3000, step=pma.DiscreteStep(model=model), **QUIET))
    on = special.expit(np.log(0.4 / 0.6) + normal(y, 0, np.sqrt(5)) - normal(y, 0))
    chains.assert_moments(draws["z"][:, ::9], on[::9], np.sqrt(on * (1 - on))[::9])


def test_a_knot_that_holds_its_lines_tightly_is_found_by_every_chain():
    rng = np.random.default_rng(5)
    x = np.sort(rng.uniform(-1, 1, 25))
    y = 1 - np.abs(x - x[15]) + 0.02 * rng.normal(size=25)
    with pm.Model():
        k, b = pm.DiscreteUniform("k", 0, 24), pm.Normal("b", 0, 100, shape=3)
        line = b[0] + pt.switch(np.arange(25) <= k, b[1], b[2]) * (x - pt.as_tensor(x)[k])
        pm.Normal("y", line, 0.02, observed=y)
        found = pma.sample(**QUIET | {"chains": 4}).posterior["k"]

    def log_evidence(k):
        design = np.column_stack([x**0, np.minimum(x - x[k], 0), np.maximum(x - x[k], 0)])
        residuals = np.linalg.lstsq(
            np.vstack([design / 0.02, np.eye(3) / 100]), np.r_[y / 0.02, 0, 0, 0]
        )[1]
        return (
            -(residuals[0] + np.linalg.slogdet(design.T @ design / 4e-4 + np.eye(3) / 1e4)[1]) / 2
        )

    chances = special.softmax(list(map(log_evidence, range(25))))
    np.testing.assert_allclose((found == chances.argmax()).mean("draw"), chances.max(), atol=0.08)


@pytest.mark.parametrize("log_chance", [-5.0, -149.0, -151.0, -np.inf])
@pytest.mark.parametrize("states", [2, 3])
def test_a_state_that_underflows_can_still_win(log_chance, states):
    """The first half speaks for one state by e**-1600, and the second half more for another."""
    y, links = np.r_[np.zeros(20), np.full(21, 1.0)], np.where(np.eye(states), 0, log_chance)
    with pm.Model():
        z = pm.Categorical("z", np.ones(states) / states, shape=41)
        pm.Potential("chain", pt.as_tensor(links)[z[:-1], z[1:]])
        pm.Normal("y", z, 0.08, observed=y)
        found = pooled(pma.sample(20, **QUIET))["z"]
    assert (found == (y if log_chance > -np.inf else 1)).all()


def test_a_hundred_states_take_no_table_for_each_step():
    y = np.random.default_rng(0).integers(100, size=300)
    with pm.Model():
        z, moves = (
            pm.Categorical("z", np.full(100, 0.01), shape=300),
            pm.Dirichlet("P", np.ones((100, 100))),
        )
        pm.Potential("chain", pt.log(moves[z[:-1], z[1:]]).sum())
        pm.Normal("y", z, 0.05, observed=y)
        step = pma.DiscreteStep([z])
        point, _ = step.step(pm.modelcontext(None).initial_point())
    assert (
        np.array_equal(point["z"], y) and step.bindings[0].readings[0].summed.tape.moving < 200_000
    )


def two_clusters(y):
    with pm.Model() as model:
        z, sd = (
            pm.Categorical("z", pm.Dirichlet("w", [2.0, 2.0]), shape=y.size),
            pm.HalfNormal("sd", shape=2),
        )
        pm.Normal("y", pm.Normal("mean", 0, 5, shape=2)[z], sd[z], observed=y)
    return model


def test_chains_that_differ_by_a_permutation_are_told_so(caplog):
    rng = np.random.default_rng(0)
    model = two_clusters(np.r_[rng.normal(-3, 0.5, 30), rng.normal(3, 1, 50)])
    starts = [{"mean": np.array([-3.0, 3.0])}, {"mean": np.array([3.0, -3.0])}]
    with caplog.at_level("WARNING", "pymc"):
        result = pma.sample(
            model=model, initvals=starts, chains=2, random_seed=0, progressbar=False
        )
    [message] = caplog.messages
    assert "differ only in how they number" in message and "ordered" in message
    with pytest.warns(UserWarning, match="number the components differently"):
        assert pma.membership(result, model=model)[0, 0] > 0.99


def test_an_empty_component_is_ordinary():
    with pm.Model():
        z = pm.Categorical("z", [0.5, 0.5], shape=30)
        mean, precision = pm.Normal("mean", [0, 50], 1), pm.Gamma("precision", 5, 5, shape=2)
        pm.Normal("y", mean[z], tau=precision[z], observed=np.linspace(-1, 1, 30))
        draws = pooled(pma.sample(2000, **QUIET))
    assert not draws["z"].any()
    chains.assert_moments(
        np.c_[draws["mean"][:, 1], draws["precision"][:, 1]], [50, 1], [1, 0.2**0.5]
    )


@pytest.mark.parametrize("spelling", slow_but(["labels", "mixture"], "labels"))
def test_a_scale_that_collapses_on_tied_values_is_an_error(spelling):
    y = np.r_[np.random.default_rng(0).normal(0, 3, 40).round(1), np.full(25, 1.0)]
    with pm.Model():
        mean, sd = pm.Normal("mean", [0, 1]), pm.HalfNormal("sd", [3, 0.3])
        if spelling == "labels":
            z = pm.Categorical("z", [0.5, 0.5], shape=y.size)
            pm.Normal("y", mean[z], sd[z], observed=y)
        else:
            pm.NormalMixture("y", [0.5, 0.5], mean, sd, observed=y)
        with pytest.raises(pma.UnsupportedModelError, match="'sd': a component fits tied values"):
            pma.sample(200, **QUIET)


@pytest.mark.parametrize("seed", slow_but(range(3), 0))
def test_a_mean_far_below_zero_is_no_collapsing_scale(seed):
    y = np.random.default_rng(seed).normal(np.repeat([-80.0, -60.0], 60), 3)
    with pm.Model():
        mean, sd = pm.Normal("mean", [-80, -60], 5), pm.HalfNormal("sd", 5)
        pm.NormalMixture("y", [0.5, 0.5], mean, sd, observed=y)
        means = pooled(pma.sample(500, **QUIET))["mean"].mean(axis=0)
    np.testing.assert_allclose(means, y.reshape(2, 60).mean(axis=1), atol=0.3)


@pytest.mark.parametrize("fixed", slow_but([-2, 1, 5], 5))
def test_a_constant_among_the_components_of_an_unknown_is_one_of_its_values(fixed):
    with pm.Model():
        parts = [pm.DiracDelta.dist(fixed), pm.Categorical.dist([0.2, 0.3, 0.5])]
        pm.Normal("y", pm.Mixture("k", [0.5, 0.5], parts), 3.0, observed=1.0)
        found = pooled(pma.sample(10_000, **QUIET))["k"]
    values = np.array([fixed, 0, 1, 2])
    chances = special.softmax(np.log([1, 0.2, 0.3, 0.5]) + normal(1.0, values, 3.0))
    assert (found == fixed).mean() == pytest.approx(chances[values == fixed].sum(), abs=0.04)


def test_an_outcome_that_no_label_explains_is_an_error():
    with pm.Model():
        z = pm.Bernoulli("z", pm.Beta("psi", 1, 1), shape=2)
        pm.Binomial("y", 2, z * 0.5, observed=[1, 3])
        with pytest.raises(
            pma.UnsupportedModelError, match="'y' is not finite.*whatever values 'z'"
        ):
            pma.sample(**QUIET)


def test_a_trace_too_large_for_memory_is_refused_with_the_remedy(monkeypatch):
    monkeypatch.setattr("pymc_augment.driver.request.free_memory", lambda: 5e5)
    model = two_clusters(np.linspace(-1, 1, 100))
    with pytest.raises(MemoryError, match="'z' takes 9.%.*var_names"):
        pma.sample(model=model, **QUIET)
    assert "z" not in pma.sample(model=model, var_names=["w"], **QUIET).posterior


def test_a_lattice_is_left_to_pymc_with_the_reason():
    with pm.Model():
        z = pm.Bernoulli("z", 0.5, shape=(3, 3))
        pm.Potential("alike", pt.eq(z[1:], z[:-1]).sum() + pt.eq(z[:, 1:], z[:, :-1]).sum())
        with pytest.raises(pma.UnsupportedModelError, match="'z'.*close a circle"):
            pma.DiscreteStep()


def test_a_regression_that_pymcs_labels_would_make_read_anew_is_left_too():
    with pm.Model():
        z = pm.Categorical("z", [0.5, 0.5], shape=9)
        pm.Potential("balance", -((z.sum() - 4.0) ** 2))
        pm.Normal("y", pm.Normal("mean", shape=2)[z], observed=np.linspace(-1, 1, 9))
        [step] = pma.auto_step()
        assert driver._worth_running([step]) == []


def test_new_data_are_followed_and_a_copy_draws_the_same():
    with pm.Model() as model:
        z = pm.Bernoulli("z", pm.Beta("p", 2, 2), shape=3)
        pm.Normal("y", 20.0 * z, observed=pm.Data("data", np.zeros(3)))
        step = pma.DiscreteStep()
        pm.set_data({"data": np.full(3, 20.0)})
    first, second = (
        chains.run(model, each, 50) for each in (pickle.loads(pickle.dumps(step)), step)
    )
    assert first["z"].all() and np.array_equal(first["p_logodds__"], second["p_logodds__"])


def test_a_seed_fixes_the_draws_on_any_cores_and_nuts_takes_its_options():
    model = build("far_apart")[0]
    one, two, other = (
        pma.sample(100, model=model, **QUIET, **options).posterior["mean"]
        for options in ({"cores": 1}, {"cores": 2}, {"target_accept": 0.99})
    )
    assert one.equals(two) and not one.equals(other)


def test_a_misreading_is_refused(monkeypatch):
    monkeypatch.setattr(labelled, "is_swapped", lambda own, joint: np.array(True))
    with pytest.raises(pma.UnsupportedModelError, match="differs from what was read"):
        pma.DiscreteStep(model=build("chain_by_potential")[0])


def _always_accepted(monkeypatch):
    monkeypatch.setattr(moves, "deciding", lambda *arguments, **branches: [])
    monkeypatch.setattr(proposals, "MOST_ENTRIES", 0)


def _wrong_proposal_density(monkeypatch):
    right = MixedT.set

    def wrong(mixture, *arguments):
        right(mixture, *arguments)
        mixture.whiteners[:] /= 2

    monkeypatch.setattr(MixedT, "set", wrong)


def _wrong_places(monkeypatch):
    _wrong_proposal_density(monkeypatch)
    monkeypatch.setattr(proposals, "MOST_ENTRIES", 0)


def _windows_from_the_value(monkeypatch):
    placing = Windows.placing

    def wrong(windows):
        def lopsided():
            windows._context[0] = windows._labels.first[:] = windows._labels.buffers.values

        return together([placing(windows), lopsided])

    monkeypatch.setattr(Windows, "placing", wrong)


@pytest.mark.parametrize(
    ("name", "spoil"),
    [
        ("far_apart", _always_accepted),
        ("occupancy", _wrong_proposal_density),
        ("knot", _wrong_places),
        ("population", _windows_from_the_value),
    ],
)
def test_a_spoilt_move_is_caught(name, spoil, monkeypatch):
    spoil(monkeypatch)
    with pytest.raises(AssertionError, match="not as enumerated|Monte Carlo errors"):
        draws = pooled(pma.sample(4000, model=build(name)[0], **QUIET))
        assert_enumerated(name, draws, tolerance=0.05, min_ess=0)
