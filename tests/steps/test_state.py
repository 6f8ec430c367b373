"""A step's state: seeds, copies, replay, reuse and new data."""

import copy
import pickle

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_array_equal
from pymc.step_methods.state import equal_dataclass_values

import pymc_augment as pma
from pymc_augment.reading.start import starting_point
from pymc_augment.steps import step as stepping
from tests.steps import contract
from tests.steps.contract import advance, chain

COPIES = {
    "pickle": lambda step: pickle.loads(pickle.dumps(step)),
    "cloudpickle": lambda step: cloudpickle.loads(cloudpickle.dumps(step)),
    "deepcopy": copy.deepcopy,
}


@pytest.fixture(scope="module", params=["dense", "ordered", "grouped", "counts", "with_context"])
def case(request):
    build = getattr(contract, request.param)
    [step] = pma.auto_step(model := build())
    return build, model, step, chain(model, step)[1]


def test_a_seed_fixes_a_second_run_and_a_second_build(case):
    build, model, step, expected = case
    assert not np.array_equal(chain(model, step, seed=1)[1], expected)
    assert_array_equal(chain(model, step)[1], expected)
    assert_array_equal(chain(again := build(), pma.auto_step(again)[0])[1], expected)


@pytest.mark.parametrize("stop", [0, 30, 60, 71])
def test_sampling_state_replays(case, stop):
    _, model, step, expected = case
    point, _ = chain(model, step, stop)
    state = step.sampling_state
    chain(model, step, 70, seed=1)
    for _ in range(2):
        step.sampling_state = state
        assert equal_dataclass_values(step.sampling_state, state)
        assert_array_equal(advance(step, point, 90 - stop, stop)[1], expected[stop:])


@pytest.mark.parametrize(("how", "stop"), [("pickle", 30), ("cloudpickle", 0), ("deepcopy", 71)])
def test_a_copy_continues_the_chain(case, how, stop):
    _, model, step, expected = case
    point, _ = chain(model, step, stop)
    twin = COPIES[how](step)
    for either in (twin, step):
        assert_array_equal(advance(either, point, 90 - stop, stop)[1], expected[stop:])
    assert_array_equal(chain(model, twin)[1], expected)


def test_a_deep_copy_still_belongs_to_the_model(case):
    _, model, step, _ = case
    assert set(copy.deepcopy(step).vars) <= set(model.value_vars)


@pytest.mark.parametrize("tune", [0, 1, 3, 25, 49])
def test_short_tuning_stops_when_told(case, tune):
    _, model, step, _ = case
    point, _ = chain(model, step, tune + 1, tune=tune)
    plan = copy.deepcopy(step.tuned[0].plan.counts)
    _, draws = advance(step, point, 60, tune + 1, tune)
    assert step.tuned[0].plan.counts == plan
    assert np.isfinite(draws).all() and (draws[:, 3].std() > 0 or draws[:, 0].std() > 0)


def test_a_restored_step_follows_the_likelihood_of_the_point_and_not_of_the_start():
    X, _, latent = contract.simulate()
    with pm.Model() as model:
        link = pm.StudentT.dist(pm.LogNormal("nu", 3, 2))
        beta = pm.Normal("beta", 0, 5)
        pm.Bernoulli("y", pm.math.exp(pm.logcdf(link, beta * X[:, 0])), observed=latent > 0)
        step = pma.AlbertChibStep([beta], rng=0)
    point, _ = advance(step, starting_point(model) | {"nu_log__": np.array(0.0)}, 70)
    state = step.sampling_state
    expected = advance(step, point, 30, 70)[1]
    step.sampling_state = state
    assert_array_equal(advance(step, point, 30, 70)[1], expected)


def test_the_point_is_left_alone(case):
    _, model, step, _ = case
    point = {**dict(reversed(starting_point(model).items())), "other": np.array(3)}
    for value in point.values():
        value.flags.writeable = False
    before = dict(point)
    first, _ = step.step(point)
    kept = copy.deepcopy(first)
    step.step(first)
    assert all(point[name] is before[name] for name in before)
    assert list(first) == list(point)
    for name, value in first.items():
        assert (value.dtype, value.shape) == (point[name].dtype, point[name].shape)
        assert_array_equal(value, kept[name])


def move_data(model, other):
    data = {name: other[name].get_value() for name in ("X", "outcome", "index") if name in other}
    for dim, labels in other.coords.items():
        model.set_dim(dim, len(labels), labels)
    pm.set_data(data, model=model)


@pytest.mark.parametrize("how", ["same", "pickled before", "pickled after", "deepcopy"])
@pytest.mark.parametrize(
    ("build", "size"),
    [(contract.dense, {"rows": 85}), (contract.grouped, {"rows": 85, "groups": 50})],
)
def test_new_data_give_what_a_new_step_would(build, size, how):
    model, other = build(), build(seed=1, **size)
    [step] = pma.auto_step(model)
    chain(model, step)
    if how == "pickled before":
        model, step = COPIES["cloudpickle"]((model, step))
    elif how == "deepcopy":
        step = copy.deepcopy(step)
    move_data(model, other)
    if how == "pickled after":
        step = COPIES["pickle"](step)
    assert_array_equal(chain(model, step)[1], chain(other, pma.auto_step(other)[0])[1])


def test_a_new_group_without_rows_is_noticed():
    [step] = pma.auto_step(model := contract.grouped())
    model.set_dim("group", 46, range(46))
    assert chain(model, step)[0]["u"][45] != 0


def test_new_data_are_seen_in_the_middle_of_a_chain():
    [step] = pma.auto_step(model := contract.dense())
    point, before = chain(model, step)
    pm.set_data({"outcome": 1 - model["outcome"].get_value()}, model=model)
    assert before[-30:, 0].min() > 0 > advance(step, point, 40, 90)[1][10:, 0].max()


def test_bad_new_data_are_refused_until_they_are_mended():
    [step] = pma.auto_step(model := contract.dense())
    X, expected = model["X"].get_value(), chain(model, step)[1]
    for bad, message in [(X[:7], "set the outcome"), (X * np.inf, "inf")]:
        pm.set_data({"X": bad}, model=model)
        pickle.dumps(step)
        for _ in range(2):
            with pytest.raises(pma.UnsupportedModelError, match=message):
                chain(model, step)
    pm.set_data({"X": X}, model=model)
    assert_array_equal(chain(model, step)[1], expected)


def test_a_draw_without_a_marginal_move_reports_the_average_so_far(monkeypatch):
    monkeypatch.setattr(stepping, "longest_run", lambda work, size: 1)
    [step] = pma.auto_step(model := contract.dense())
    point, draws = chain(model, step, 20, tune=0)
    state = step.sampling_state
    state.tuned[0].plan.counts = [1, 0]
    step.sampling_state = state
    assert advance(step, point, 1, 20, tune=0)[1][0, -1] == pytest.approx(draws[:, -1].mean())
    assert draws[:, -1].mean() > 0.5


def test_the_textbook_sampler_reports_one_sweep_and_no_marginal_move():
    step = pma.AlbertChibStep(model=(model := contract.dense()), accelerate=False)
    assert step.step(chain(model, step)[0])[1] == [{"sweeps": 1}]
