"""Blocks that read each other's variables, in one compiled chain."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_augment as pma
from pymc_augment.blocks.regression.block import RegressionBlock
from pymc_augment.blocks.regression.moves.independence import QueuedProposals
from pymc_augment.calls.flow import run
from pymc_augment.chain.block import Block
from pymc_augment.chain.learnt import Learnt
from pymc_augment.chain.move import Move
from pymc_augment.chain.state import State
from pymc_augment.reading.coordinates import Coordinates
from pymc_augment.reading.evaluate import evaluate
from pymc_augment.reading.graph import ModelGraph
from pymc_augment.reading.model_density import TermsAtDraws
from pymc_augment.reading.program import Program
from tests import chains
from tests.exactness import WRONG

RNG = np.random.default_rng(0)
X = RNG.normal(size=25)
SIGNALS = {"a signal": RNG.logistic(0.5 + X) > 0, "no signal": RNG.random(25) < 0.5}
QUIET = {"chains": 2, "random_seed": 0, "progressbar": False, "compute_convergence_checks": False}


def offset(a):
    return a + pm.Normal("b", 0, 1) * (X + 1)


def conflicting(a):
    return a + pm.Normal("b", -4, 0.5) * X


def two_steps(predictor, y):
    with pm.Model() as model:
        pm.Bernoulli("y", pm.math.invprobit(predictor(pm.Normal("a", 0, 1))), observed=y)
        return model, [pma.AlbertChibStep([model[name]]) for name in "ab"]


def assert_matches_quadrature(model, steps, draws=5000):
    graph = ModelGraph(model)
    at_points = TermsAtDraws(graph, list(graph.terms), ["a", "b"], graph.start)
    axis = np.linspace(-6, 6, 161)
    mean, sd = chains.grid_moments(lambda p: at_points({"a": p[:, 0], "b": p[:, 1]}), axis, axis)
    chains.assert_moments(chains.as_matrix(chains.drive(model, steps, draws)), mean, sd, 400)


@pytest.fixture
def compiled_only(monkeypatch):
    monkeypatch.setattr(pm, "sample", lambda **_: pytest.fail("pm.sample ran."))


@pytest.mark.parametrize("signal", SIGNALS)
@pytest.mark.parametrize("predictor", [offset, conflicting])
def test_two_regressions_that_share_a_predictor(predictor, signal, compiled_only):
    assert_matches_quadrature(*two_steps(predictor, SIGNALS[signal]))


def mean_of_a_prior():
    """The second block's coordinate is measured from the first's variable."""
    with pm.Model() as model:
        a = pm.Logistic("a", 0, 0.4)
        pm.Bernoulli("first", pm.math.invprobit(a), observed=[1, 1, 0])
        b = pm.Normal("b", a, 0.7)
        pm.Bernoulli("y", pm.math.invprobit(b * X), observed=SIGNALS["a signal"])
    return model


def test_a_block_whose_prior_follows_another(compiled_only):
    with mean_of_a_prior() as model:
        steps = [pma.AlbertChibStep([model[name]]) for name in "ab"]
    assert_matches_quadrature(model, steps)


@pytest.mark.parametrize(
    ("owner", "name"),
    [(Coordinates, "solving"), (QueuedProposals, "forgetting"), (RegressionBlock, "catching_up")],
)
def test_a_block_that_skips_part_of_catching_up_is_caught(owner, name, monkeypatch):
    monkeypatch.setattr(owner, name, lambda *arguments: [])
    with mean_of_a_prior() as model:
        steps = [pma.AlbertChibStep([model[name]]) for name in "ab"]
    with pytest.raises(AssertionError, match=WRONG):
        assert_matches_quadrature(model, steps, draws=30_000)


def test_a_seed_fixes_the_draws_on_any_cores_and_lp_is_the_models(compiled_only):
    model, steps = two_steps(offset, SIGNALS["a signal"])
    one, two = (pma.sample(40, model=model, step=steps, cores=n, **QUIET) for n in (1, 2))
    np.testing.assert_array_equal(one.posterior["b"], two.posterior["b"])
    last = np.array([one.posterior[name].values[1, -1] for name in "ab"])
    assert one.sample_stats["lp"].values[1, -1] == pytest.approx(chains.log_density(model)(last))


@pytest.mark.parametrize(
    ("write", "is_taped"),
    [
        (lambda u, s: pt.exp(np.outer(X, [1.0, -0.5, 2.0]) @ u) * s, True),
        (lambda u, s: s * u[np.array([2, 0, 0])], True),
        (lambda u, s: pt.sort(u) * s, False),
        (lambda u, s: pt.as_tensor(X), True),
    ],
    ids=["a product", "an index", "no rule", "a constant"],
)
def test_a_program_follows_the_state(write, is_taped):
    with pm.Model() as model:
        output = write(pm.Normal("u", shape=3), pm.HalfNormal("s"))
    graph = ModelGraph(model)
    state = State(graph.start)
    calls, [found] = Program(graph, [output], graph.start).bind(state)
    state.load(point := {"u": np.array([0.3, -1.0, 0.2]), "s_log__": np.array(0.4)})
    run(calls)
    givens = {model["u"]: point["u"], model["s"]: np.exp(point["s_log__"])}
    np.testing.assert_allclose(found, evaluate([output], givens)[0], rtol=1e-12)
    assert is_taped != any("_evaluate" in repr(call) for call in calls)


def test_a_block_must_have_a_move_that_needs_no_fit():
    class Fitted(Move):
        counts, work = (0, 1), 1.0

        def bind(self):
            return []

    with pytest.raises(ValueError, match="must need no fit"):
        Block(np.zeros(1), reads=(), writes=["a"]).adopt([Fitted(Learnt())])
