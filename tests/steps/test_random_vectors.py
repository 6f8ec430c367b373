"""Random models with several outcomes a row, against NUTS on all their variables."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_augment as pma
from pymc_augment.analysis.agreement import effective_size
from pymc_augment.blocks.summed import paths
from tests import chains
from tests.steps.test_vectors import QUIET, pooled

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::UserWarning")
KINDS = "gaps", "ordered", "tastes", "t", "groups", "sizes", "effects", "choices", "factors"


def random_model(seed):
    """A third have no signal, and a sixth a prior in conflict."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    rows, size = int(rng.choice([32, 45])), int(rng.integers(2, 5))
    x, group = rng.normal(size=(rows, size)), rng.permutation(np.arange(rows) % 16)
    noise = rng.normal(size=x.shape) + rng.choice([0, 1]) * rng.normal(size=(rows, 1))
    y = noise + (rng.random() > 1 / 3) * 0.7 * x
    with pm.Model() as model:
        level = pm.Normal("level", *((-1.5, 0.3) if rng.random() < 1 / 6 else (0, 1)), shape=size)
        slope = pm.Laplace("slope", 0, 1) if rng.random() < 0.5 else pm.Normal("slope")
        mean, eta = level + slope * x, rng.choice([2.0, 4.0])
        chol, _, sds = pm.LKJCholeskyCov("chol", n=size, eta=eta, sd_dist=pm.LogNormal.dist(0, 0.3))
        if kind == "gaps":
            pm.MvNormal(
                "y", mean, chol=chol, observed=np.where(rng.random(y.shape) < 0.1, np.nan, y)
            )
        elif kind == "t":
            pm.MvStudentT("y", pm.Gamma("nu", 6, 1), mu=mean, chol=chol, observed=y)
        elif kind == "groups":
            effects = 0.5 * pm.Normal("z", shape=(16, size)) @ chol.T
            pm.MvNormal("y", mean + effects[group], cov=chol @ chol.T, observed=y)
        elif kind == "ordered":
            cuts = pt.stack([0, pm.Gamma("gap", 6, 6)])
            pma.MultivariateProbit(
                "y", mean, chol=chol, cutpoints=cuts, observed=np.digitize(y, [0, 1])
            )
        elif kind == "sizes":
            latents = np.sign(y) * pm.HalfFlat("size", shape=y.shape)
            pm.Potential("y", pm.logp(pm.MvNormal.dist(mean, chol=chol / sds[:, None]), latents))
        elif kind == "effects":
            effects = pm.Normal("z", shape=y.shape) @ chol.T
            pm.Bernoulli("y", pm.math.invprobit(mean + effects), observed=y > 0)
        elif kind == "choices":
            utility, choice = (
                pt.pad(mean, ((0, 0), (1, 0))),
                np.c_[np.zeros(rows), y].argmax(axis=1),
            )
            pma.MultinomialProbit("y", utility, chol=chol, observed=choice)
        elif kind == "tastes":
            taste = (slope + pm.Normal("z", shape=(16, size)) @ chol.T)[group]
            pm.Categorical("y", logit_p=level + taste * x, observed=y.argmax(axis=1))
        else:
            scores = pm.Normal("z", shape=(rows, 1)) * pm.Gamma("loadings", 4, 6, shape=size)
            pm.Normal("y", mean + scores, sds, observed=y)
    return model


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in range(1, 27))]
)
def test_a_random_model(seed, monkeypatch):
    if seed % 2:  # These models are too small to get paths otherwise.
        monkeypatch.setattr(paths, "LEAST_ENTRIES", 1)
    model = random_model(seed)
    steps = pma.auto_step(model)
    assert sum(len(step.vars) for step in steps) == len(model.free_RVs)
    found = pooled(pma.sample(2000, step=steps, model=model, **QUIET))
    nuts = pma.CompiledNUTS(model=model, target_accept=0.95)
    reference = pma.sample(3000, step=nuts, model=model, **QUIET).posterior
    for rv in model.free_RVs:
        draws = reference[rv.name].values.reshape(2, 3000, -1)[..., :8]
        mean, sd = draws.mean(axis=(0, 1)), draws.std(axis=(0, 1))
        ess = min(effective_size(each, "bulk").min() for each in (draws, (draws - mean) ** 2))
        ours = found[rv.name].reshape(4000, -1)[:, :8]
        chains.assert_moments(ours, mean, sd, min_ess=100, reference_ess=ess)
