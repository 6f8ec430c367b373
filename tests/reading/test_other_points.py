"""What a sampled value or new data can change is followed, or left to PyMC; the guard checks it."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions.dist_math import check_parameters
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

import pymc_augment as pma
from pymc_augment.reading import dependence, outcomes
from pymc_augment.reading.affine import rules
from pymc_augment.reading.likelihood import binomial, softmax
from pymc_augment.reading.start import starting_point
from pymc_augment.steps import regression as binding
from tests.reading.model_checks import assert_agrees, left_out, select
from tests.reading.spellings import ROWS, X, beta, build, count, level, normal, poisson, x, y

ifelse = pytensor.ifelse  # Its module differs between versions.
COUNTS = np.r_[np.full(10, 1), np.full(30, 20)]
OFF = np.r_[np.zeros(30, int), np.full(10, 3)]
EXPOSURE = (count > 0) * np.exp(x)


def draws(model, step, name, size=300, **others):
    point = starting_point(model) | {key: np.asarray(value) for key, value in others.items()}
    return np.array([(point := step.step(point)[0])[name] for _ in range(size)])


def change_point():
    k, a, b = pm.DiscreteUniform("k", 1, 39), pm.Normal("a", 0, 3), pm.Normal("b", 0, 3)
    eta = pt.concatenate([pt.full((k,), a), pt.full((40 - k,), b)])
    pm.Poisson("y", pt.exp(eta), observed=COUNTS)


def rows_off():
    z = pm.Bernoulli("z", 0.5, shape=40, initval=(OFF > 0) * 1)
    pm.Poisson("y", pt.exp(pm.Normal("a", 0, 3) + pt.switch(z, 0.0, -np.inf)), observed=OFF)


def continuous_trials():
    pm.Binomial("y", pm.Uniform("n", 2, 4), logit_p=normal("a"), observed=np.tile([0, 1, 2], 100))


def checked_zero():
    def flat_on_unit(value):
        return check_parameters(pt.zeros_like(value), value > 0, value < 1)

    group = np.arange(160) % 8
    u = pm.Normal("u", 0, pm.CustomDist("s", logp=flat_on_unit, initval=0.5), shape=8)
    pm.Bernoulli("y", logit_p=u[group], observed=(group % 2 == 0) ^ (np.arange(160) < 16))


def test_a_change_point_by_length_is_followed():
    [step] = pma.auto_step(model := build(change_point))
    assert np.exp(draws(model, step, "a", k=10)[20:]).mean() == pytest.approx(1.0, abs=0.15)


def test_a_check_on_a_zero_term_is_kept():
    [step] = pma.auto_step(model := build(checked_zero))
    assert 0.9 < draws(model, step, "s").max() < 1


def k():
    return pm.DiscreteUniform("k", 0, ROWS)


def z(size=ROWS):
    return pm.Bernoulli("z", 0.5, shape=size)


def spoilt(values, bad=np.nan):
    return np.where((y > 0).reshape(-1, *[1] * (values.ndim - 1)), values, bad)


FOLLOWED = {
    "repeat": ("k", lambda: pt.repeat(normal("a", 2), pt.stack([n := k(), ROWS - n]))),
    "ones": ("k", lambda: pt.join(0, normal("a") * pt.ones(n := k()), pt.zeros(ROWS - n))),
    "a length alone": ("k", lambda: X @ beta() * pt.as_tensor(x)[: k()].shape[0] / ROWS),
    "a mean over a slice": ("k", lambda: x * (X @ beta())[: 1 + k()].mean()),
    "a mean over a mask": ("z", lambda: x * (X @ beta())[z().astype(bool)].mean()),
    "ones_like": ("k", lambda: x * (normal("a") * pt.ones_like(pt.arange(k()))).sum() / ROWS),
    "a threshold": ("", lambda: pt.switch(x > pm.Uniform("t", -1, 1), normal("a"), normal("b"))),
    "a normal threshold": ("", lambda: pt.switch(x > normal("t"), X @ beta(), 0)),
    "ifelse": ("z", lambda: X @ beta() + ifelse(z(()), pt.as_tensor(x), pt.as_tensor(-x))),
    "ifelse of coefficients": ("z", lambda: ifelse(z(()), X @ beta(), x * normal("a"))),
    "a range": ("s", lambda: x * pt.arange(pt.ceil(pm.Uniform("s", 1, 5))).size * normal("a")),
    "an exposure of one or more": (
        "n",
        lambda: poisson(pm.DiscreteUniform("n", 1, 5) * pt.exp(X @ beta())),
    ),
    "whole trials": ("k", lambda: pm.Binomial("y", 2.0 * k() + 1, logit_p=X @ beta(), observed=y)),
    "a rate for each class": (
        "z",
        lambda: poisson(EXPOSURE * pt.as_tensor([1.0, 3.0])[z()] * pt.exp(X @ beta())),
    ),
    "zero exposure and a baseline": (
        "",
        lambda: poisson(EXPOSURE * pm.Gamma("base", 2, 2, shape=ROWS) * pt.exp(X @ beta())),
    ),
    "a float32 exposure": (
        "",
        lambda: pm.Poisson("y", np.float32(9e4 + x) * pt.exp(X @ beta()), observed=90_000 + count),
    ),
    "NaN in a column": ("", lambda: pt.switch(y, normal("b") * spoilt(x), normal("a"))),
    "inf in a column": ("", lambda: pt.switch(y, normal("b") * spoilt(x, -np.inf), 0)),
    "NaN in a design": ("", lambda: pt.switch(y, spoilt(X) @ beta(), normal("a"))),
    "NaN in an offset": ("", lambda: pt.switch(y, X @ beta() + spoilt(x), 0)),
    "NaN in a moving offset": ("z", lambda: pt.switch(y, X @ beta() + z() * spoilt(x), 0)),
    "NaN outside an index": ("", lambda: (spoilt(X) @ beta())[np.resize(y.nonzero()[0], ROWS)]),
}


@pytest.mark.parametrize("name", FOLLOWED)
def test_followed(name):
    left, write = FOLLOWED[name]
    selection = select(model := build(write))
    assert left_out(model, selection) == set(left.split()), selection.reasons
    assert_agrees(selection)
    [step] = pma.auto_step(model)
    assert np.isfinite(draws(model, step, step.vars[0].name, 3)).all()


def upper_chol():
    return X[:, :2] @ pm.MvNormal("a", np.zeros(2), chol=pm.Data("root", [[1.0, 3], [0, 1]]))


def logits_by_length():
    n = pm.DiscreteUniform("k", 1, 3)
    pm.Categorical(
        "y", logit_p=pt.join(0, pt.full(n, normal("a")), pt.zeros(4 - n)), observed=level
    )


LEFT = {
    "rows off at the start": ("'z' may turn the mean", rows_off),
    "rows on at the start": (
        "'z' may",
        lambda: poisson(pt.exp(pt.switch(z(), normal("a"), -np.inf))),
    ),
    "an occupancy": ("'z' may turn a probability", lambda: pt.switch(z(), normal("a"), -np.inf)),
    "a threshold": ("'t' may", lambda: poisson((x > normal("t", mu=-9)) * pt.exp(normal("a")))),
    "a hinge": (
        "'t' may",
        lambda: poisson(pt.maximum(x + normal("t", mu=9), 0) * pt.exp(normal("a"))),
    ),
    "a logarithm": ("'z' may turn a probability", lambda: normal("a") + pt.log(z())),
    "continuous trials": ("whole number", continuous_trials),
    "halved trials": ("whole", lambda: pm.Binomial("y", k() / 2, logit_p=normal("a"), observed=y)),
    "an upper chol": ("lower triangular", upper_chol),
    "levels by length": ("'k' sets a length", logits_by_length),
    "an outcome that is certain": ("inf at row", lambda: normal("a") + np.where(y, np.inf, 0)),
}


@pytest.mark.parametrize("name", LEFT)
def test_left_to_pymc_while_the_rest_is_taken(name, leave_out_rows, without_sums):
    words, write = LEFT[name]
    with build(write) as model:
        pm.Bernoulli("other", logit_p=normal("rest"), observed=[0, 1, 1])
        if name in ("a hinge", "continuous trials"):
            leave_out_rows(model)
        table = pma.explain()
    assert table.index[table["step"] != "PyMC"].tolist() == ["rest"]
    assert words in table.loc["a", "reason"]


def test_an_inf_that_reaches_the_predictor_is_refused():
    with pytest.raises(pma.UnsupportedModelError, match="'b'.*inf at row"):
        pma.auto_step(build(lambda: (1 + normal("b")) * spoilt(x, np.inf)))


def wrong_totals():
    counts = np.array([[10, 10, 10], [9, 11, 10], [100, 10, 10]])
    pm.Multinomial("y", 30, pm.math.softmax(normal("a", 3)), observed=counts)


def test_multinomial_totals_are_checked():
    with pytest.raises(pma.UnsupportedModelError, match="row 2 add up to 120, but n is 30"):
        pma.auto_step(build(wrong_totals))


@pytest.fixture
def credulous(monkeypatch):
    """Make the reader believe the starting point, so that only the guard is left."""
    observe = softmax.Multinomial.observe

    def with_own_totals(self, rows, data):
        return observe(self, rows, data._replace(givens={"trials": data.y.sum(-1)}))

    monkeypatch.setattr(dependence, "_length_inputs", lambda node: [])
    monkeypatch.setattr(outcomes, "switches", lambda *_: frozenset())
    monkeypatch.setattr(binomial, "is_whole", lambda *_: True)
    monkeypatch.setattr(softmax.Multinomial, "observe", with_own_totals)
    monkeypatch.setattr(rules, "_checked", lambda reader, variable, _: reader.read(variable))


@pytest.mark.parametrize(
    "write", [change_point, rows_off, continuous_trials, checked_zero, wrong_totals]
)
def test_the_guard_alone_stops_a_misreading(write, credulous, without_sums):
    with pytest.raises(pma.UnsupportedModelError, match="differs from what was read"):
        pma.auto_step(build(write))


def test_the_guard_looks_where_the_chain_goes(credulous):
    def far_from_the_start():
        off = pt.switch(pm.Normal("t") < 5, -np.inf, 0.0)
        pm.Poisson("y", pt.exp(normal("a") + pt.switch(OFF > 0, 0.0, off)), observed=OFF)

    step = pma.AuxiliaryMixtureStep([(model := build(far_from_the_start))["a"]], model=model, rng=0)
    point = starting_point(model)
    for _ in range(5):
        point, _ = step.step(point)
    point["t"] = np.array(6.0)
    with pytest.raises(pma.UnsupportedModelError, match="differs from what was read"):
        for _ in range(30):
            point, _ = step.step(point)


@pytest.mark.parametrize("write", [change_point, checked_zero, lambda: X @ beta() + z()])
def test_the_guard_changes_no_draw(write, monkeypatch):
    def chain():
        step = pma.auto_step(model)[0]
        step.set_rng(0)
        return draws(model, step, step.vars[0].name, 100)

    model = build(write)
    checked = chain()
    monkeypatch.setattr(binding, "check_against_model", lambda *arguments: None)
    monkeypatch.setattr(binding, "other_points", lambda *arguments: [])
    np.testing.assert_array_equal(chain(), checked)


def overdispersed(alpha):
    pm.NegativeBinomial("y", mu=pt.exp(normal("a")), alpha=alpha, observed=1 + y)


ROUNDING = {
    "a huge alpha": lambda: overdispersed(pm.LogNormal("alpha", 30, 8)),
    "a tiny inverse": lambda: overdispersed(1 / pm.Gamma("inverse", 0.02, 0.02)),
    "a scale at its bound": lambda: normal("u", 8, sigma=pm.Beta("s", 5, 0.02))[y + 2 * level],
    "separation": lambda: x * pm.Cauchy("b", 0, 25) * (2 * y - 1) * np.sign(x),
}


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("name", ROUNDING)
def test_the_guard_forgives_the_models_own_rounding(name, dtype, monkeypatch):
    monkeypatch.setattr(binding, "_CHECKED_ALONE", range(100))
    with pytensor.config.change_flags(floatX=dtype):
        [step] = pma.auto_step(model := build(ROUNDING[name]))
        step.set_rng(0)
        farthest = max(abs(draws(model, step, value.name, 25)).max() for value in step.vars)
    assert farthest > 20


def test_another_steps_start_may_be_mended_later():
    seen = np.array([2, 6, 1, 4])
    with pm.Model() as model:
        pm.Binomial("y", pm.Poisson("n", 3.0, shape=4), logit_p=normal("a"), observed=seen)
        step = pma.PolyaGammaStep(rng=0)
    # 13 of 400 trials, and a standard normal prior.
    assert draws(model, step, "a", n=np.full(4, 100)).mean() == pytest.approx(-3.19, abs=0.1)
    step.set_rng(0)
    with pytest.raises(pma.UnsupportedModelError, match="entry 1.*impossible.*starting values"):
        draws(model, step, "a")


def test_a_buffer_refilled_in_place_is_seen_by_the_next_chain():
    with pm.Model() as model:
        seen = pm.Data("seen", np.ones(50, "int32"))
        pm.Bernoulli("y", pm.math.invprobit(normal("a")), observed=seen)
        seen.set_value(buffer := np.ones(50, seen.dtype), borrow=True)
        step = pma.AlbertChibStep(rng=0)
    assert draws(model, step, "a", 50).mean() > 1
    buffer[:] = 0
    seen.set_value(buffer, borrow=True)
    step.set_rng(0)
    assert draws(model, step, "a", 50).mean() < -1


class OnlyCompiled(Op):
    """Doubles, and like ``ifelse`` has no ``perform``."""

    __props__ = ()

    def make_node(self, value):
        return Apply(self, [value], [value.type()])

    def perform(self, node, inputs, outputs):
        raise NotImplementedError

    def make_thunk(self, *arguments, **options):
        raise AssertionError("the test compiles nothing")


def test_another_steps_graph_is_not_compiled_at_every_draw(monkeypatch):
    compiled = []

    def function(inputs, outputs, **options):
        compiled.append(outputs[0].owner.op)
        return lambda value: [2 * value]

    monkeypatch.setattr(pytensor, "function", function)
    model = build(lambda: X @ beta() + ifelse((t := normal("t")) > 0, OnlyCompiled()(t), -t) * x)
    step = pma.PolyaGammaStep([model["beta"]], model=model, rng=0)
    for t in (1.0, -1.0, 2.0):
        draws(model, step, "beta", 1, t=t)
    assert compiled == [OnlyCompiled()]


@pytest.mark.parametrize("generator", [np.random.MT19937, np.random.PCG64])
def test_a_draws_seed_has_64_bits(generator):
    model = build(lambda: normal("a"))
    step = pma.PolyaGammaStep(model=model, rng=np.random.Generator(generator(0)))
    seeds, draw = [], (joined := step._parts.bindings[0]).draw
    joined.draw = lambda start, own, *rest: seeds.extend(own.tolist()) or draw(start, own, *rest)
    draws(model, step, "a", 20)
    assert min(seeds) > 2**32
    if generator is np.random.PCG64:
        assert seeds == generator(0).random_raw(20).tolist()
