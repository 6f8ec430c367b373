"""OrdinalJumpStep's side of PyMC's contract."""

import copy
import pickle

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from pymc.model.transform.optimization import freeze_dims_and_data
from pymc.step_methods.state import equal_dataclass_values

import pymc_augment as pma
from pymc_augment.ordinal.model import block
from pymc_augment.reading.start import starting_point
from pymc_augment.steps.jump import jump_variables
from tests.ordinal.chains import regression, run, simulate, trace

X, Y = simulate()
SUBJECT = np.arange(len(Y)) // 4
BOTH = pytest.mark.parametrize("accelerate", [True, False])


def with_offset(build):
    with pm.Model() as model:
        pma.CumulativeRegression("y", X, observed=Y, offset=build(pm.Normal("z", shape=30)))
    return model


def advance(step, point, draws):
    for _ in range(draws):
        point, stats = step.step(point)
    return point, stats


@pytest.mark.parametrize("context", ["fork", pytest.param("spawn", marks=pytest.mark.slow)])
def test_a_seed_fixes_the_draws_and_the_step_is_reusable(context):
    with regression(X, Y):
        shared = {"step": pma.OrdinalJumpStep(), "draws": 30, "tune": 40, "chains": 2}
        shared |= {"random_seed": 3, "compute_convergence_checks": False}
        serial = pm.sample(cores=1, **shared).posterior["y_beta"].values
        parallel = pm.sample(cores=2, mp_ctx=context, **shared).posterior["y_beta"].values
    np.testing.assert_array_equal(serial, parallel)
    assert not np.array_equal(*serial)


@BOTH
@pytest.mark.parametrize("draws", [0, 12])
def test_a_state_or_a_pickle_replays(accelerate, draws):
    model = with_offset(lambda z: z[SUBJECT])
    step = pma.OrdinalJumpStep(model=model, rng=1, accelerate=accelerate)
    point = advance(step, starting_point(model), draws)[0] if draws else starting_point(model)
    state, twin = step.sampling_state, cloudpickle.loads(cloudpickle.dumps(step))
    expected, final = advance(step, point, 25), step.sampling_state
    assert not equal_dataclass_values(state, final)
    step.sampling_state = state
    for replay in (step, twin):
        np.testing.assert_equal(advance(replay, point, 25), expected)
        assert equal_dataclass_values(replay.sampling_state, final)


@BOTH
@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda s: pickle.loads(pickle.dumps(s))]
)
def test_a_copy_continues_the_chain(accelerate, clone):
    data = pd.DataFrame({"arm": X[:, 0], "dose": X[:, 1], "y": Y})
    with pm.Model() as model:
        offset = pm.Uniform("sd", 0, 2) * pm.Normal("z", shape=30)[SUBJECT]
        formula = "y ~ C(arm, contr.sum) + scale(dose)"
        pma.CumulativeRegression("y", formula, data=data, offset=offset, coef_sigma_upper=2.0)
    step = pma.OrdinalJumpStep(model=model, rng=1, accelerate=accelerate)
    point = starting_point(model)
    for tune in (True, True, False):
        step.tune = tune
        twin = clone(step)
        point, found = advance(step, point, 20)[0], advance(twin, point, 20)[0]
        np.testing.assert_equal(found, point)


@pytest.mark.parametrize(
    "clone",
    [lambda m, s: (m, copy.deepcopy(s)), lambda *both: pickle.loads(cloudpickle.dumps(both))],
)
def test_a_copy_still_belongs_to_the_model(clone):
    with pm.Model() as model:
        pma.CumulativeRegression("y", X, observed=Y, offset=pm.Data("offset", np.zeros(len(Y))))
    model, twin = clone(model, pma.OrdinalJumpStep(model=model, rng=1))
    assert set(twin.vars) == set(model.value_vars)
    pm.set_data({"offset": np.full(len(Y), 4.0)}, model=model)
    assert trace(model, run(model, twin, 100), "y_cutpoints")[0][:, 1].mean() > 3


@pytest.mark.parametrize("bits", [np.random.MT19937, np.random.PCG64])
def test_a_draws_seed_has_64_bits(bits, monkeypatch):
    model, seeds = regression(X, Y), []
    step = pma.OrdinalJumpStep(model=model, rng=np.random.Generator(bits(1)))
    sampler = step._blocks[0].sampler
    monkeypatch.setattr(sampler, "draw", lambda tune: seeds.append(sampler.chain.stream[0]))
    run(model, step, 40, tune=0)
    assert np.bitwise_or.reduce(seeds) == 2**64 - 1


def test_a_frozen_model_gives_the_same_draws():
    with pm.Model() as model:
        pma.CumulativeRegression("y", X, observed=Y, offset=pm.Data("offset", np.ones(len(Y))))
        pma.CumulativeRegression("w", X[:, :1], observed=Y, link="probit")
    frozen = freeze_dims_and_data(model)
    for name in ("y", "w"):
        first, second = (
            run(each, pma.OrdinalJumpStep(each[name], model=each, rng=1), 1, tune=20)
            for each in (model, frozen)
        )
        # A fixed offset has the rows summed in another order.
        for key, value in first[0].items():
            np.testing.assert_allclose(second[0][key], value, atol=1e-10)


def test_single_precision():
    means = []
    for precision in ("float32", "float64"):
        with pytensor.config.change_flags(floatX=precision):
            model = regression(X, Y, structure="npo", coef_sigma_upper=2.0)
            points = run(model, pma.OrdinalJumpStep(model=model, rng=1), 1000)
            assert {value.dtype.name for value in points[-1].values()} == {precision}
            means.append(trace(model, points, "y_cutpoints")[0].mean(axis=0))
    np.testing.assert_allclose(*means, atol=0.06)


@BOTH
def test_tuning_stops_and_stats_are_plain_numbers(accelerate):
    model = regression(X, Y)
    step = pma.OrdinalJumpStep(model=model, rng=1, accelerate=accelerate)
    point = run(model, step, 1, tune=20)[0]
    frozen, before = step.sampling_state.tunings, {k: v.copy() for k, v in point.items()}
    stats = [advance(step, point, 10)[1][0] for _ in range(100)]
    assert equal_dataclass_values(frozen, step.sampling_state.tunings)
    np.testing.assert_equal(point, before)
    assert all(type(value) is float and 0 <= value <= 1 for s in stats for value in s.values())
    moving = {name for name in step.stats_dtypes_shapes if any(s[name] for s in stats)}
    extra = {"swap_accept", "redraw_accept"} if accelerate else set()
    assert moving == {"add_drop_accept", "switch_accept", "within_accept"} | extra


def test_sees_set_data_on_the_offset():
    with pm.Model() as model:
        offset = pm.Data("offset", np.zeros(len(Y)))
        pma.CumulativeRegression("y", X, observed=Y, offset=offset, cutpoint_sigma=50.0)
        step = pma.OrdinalJumpStep(rng=1)
    means = []
    for shift in (0.0, 4.0):
        pm.set_data({"offset": np.full(len(Y), shift)}, model=model)
        step.reset_tuning()
        means.append(trace(model, run(model, step, 500), "y_cutpoints")[0].mean(0))
    np.testing.assert_allclose(means[1] - means[0], 4.0, atol=0.1)
    pm.set_data({"offset": np.zeros(7)}, model=model)
    with pytest.raises(ValueError, match="offset of 'y'.*120 rows"):
        run(model, step, 1)


def test_several_regressions_in_nested_models():
    with pm.Model() as model:
        for name, structure in (("left", "select"), ("right", "npo")):
            with pm.Model(name):
                pma.CumulativeRegression("y", X, observed=Y, structure=structure)
        pm.Normal("other")
    model = model.copy()
    step = pma.OrdinalJumpStep(model=model, rng=0)
    taken = [model.values_to_rvs[value] for value in step.vars]
    assert taken == jump_variables(model) and set(model.free_RVs) - set(taken) == {model["other"]}
    left, right = trace(model, run(model, step, 200), "left::y_beta", "right::y_beta")
    assert (left == 0).any() and (np.ptp(right, axis=-1) > 0).all()
    right_values = {value for value in step.vars if value.name.startswith("right")}
    for chosen in (
        model["right::y"],
        [model["right::y_cutpoints"], model["right::y_coefficients"]],
    ):
        assert set(pma.OrdinalJumpStep(chosen, model=model).vars) == right_values


@pytest.mark.parametrize(
    ("extend", "message"),
    [
        (lambda m: pm.Potential("penalty", -m["y_beta"].sum()), "Potential 'penalty'"),
        (lambda m: pm.Normal("child", m["y_cutpoints"][0]), "'y_cutpoints' also enters 'child'"),
        (lambda m: pm.Poisson("size", m["y_structure"].sum() + 1, observed=2), "'size'"),
        (lambda m: pma.CumulativeRegression("w", X, Y, offset=m["y_beta"][0, 0]), "enters 'w'"),
    ],
)
def test_other_terms_on_its_variables_are_refused(extend, message):
    with regression(X, Y) as model:
        extend(model)
        for attempt in (pma.OrdinalJumpStep, lambda: jump_variables(model)):
            with pytest.raises(pma.UnsupportedModelError, match=message):
                attempt()


@pytest.mark.parametrize("name", ["y_structure", "y_beta"])
def test_an_altered_model_is_refused(name):
    model = regression(X, Y)
    altered = pm.do(model, {name: np.ones((2, 3) if name == "y_beta" else 2, model[name].dtype)})
    with pytest.raises(pma.UnsupportedModelError, match="CumulativeRegression made"):
        pma.OrdinalJumpStep(model=altered)


def test_a_wrong_target_is_refused(monkeypatch):
    log_prior = block.log_prior
    monkeypatch.setattr(block, "log_prior", lambda *state: 1.001 * log_prior(*state))
    with pytest.raises(pma.UnsupportedModelError, match="logp of 'y'"):
        pma.OrdinalJumpStep(model=regression(X, Y))


def test_wrong_vars_are_refused():
    with with_offset(lambda z: z[SUBJECT]) as model:
        with pytest.raises(pma.UnsupportedModelError, match="lacks.*y_cutpoints"):
            pma.OrdinalJumpStep([model["y_structure"]])
        with pytest.raises(pma.UnsupportedModelError, match=r"cannot take \['z'\]"):
            pma.OrdinalJumpStep([model["y"], model["z"]])
    with pm.Model() as model, pytest.raises(pma.UnsupportedModelError, match="no Cumulative"):
        pm.Normal("mu")
        assert jump_variables(model) == []
        pma.OrdinalJumpStep()


@pytest.mark.parametrize(
    ("build", "shifted"),
    [
        (lambda z: pm.Deterministic("u", pm.HalfNormal("sd") * z)[SUBJECT], True),
        (lambda z: X[:, 1] - z[pm.Data("subject", SUBJECT)] / 2, True),
        (lambda z: z[SUBJECT] * X[:, 1], False),
        (lambda z: z[SUBJECT] ** 3, False),
        (lambda z: 1 / (z[SUBJECT] + 9), False),
        (lambda z: (z - z.mean())[SUBJECT], False),
        (lambda z: z[SUBJECT] + z[SUBJECT[::-1]], False),
        (lambda z: z[SUBJECT] + pm.Normal("child", z[0]), False),
    ],
)
def test_only_plain_subject_effects_are_shifted(build, shifted):
    model = with_offset(build)
    point = starting_point(model)
    assert advance(pma.OrdinalJumpStep(model=model, rng=0), point, 5)[0]["z"].any() == shifted
    assert not advance(pma.OrdinalJumpStep(model["y"], model=model), point, 5)[0]["z"].any()


def test_an_inadmissible_start_is_refused():
    model = regression(X, Y, structure="switch")
    for start in ([0, 1], [1, 3]):
        point = starting_point(model) | {"y_structure": np.array(start)}
        with pytest.raises(ValueError, match="'y_structure' is"):
            pma.OrdinalJumpStep(model=model).step(point)
