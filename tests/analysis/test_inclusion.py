"""The summaries of a model with indicators, against sums taken by hand."""

import numpy as np
import pymc as pm
import pytest

import pymc_augment as pma

_RNG = np.random.default_rng(0)
X = _RNG.normal(size=(80, 4))
Y = 1.5 * X[:, 0] + 0.4 * X[:, 2] > _RNG.logistic(size=80)
NAMES = ["age", "mass", "glucose", "pressure"]


def sampled(effects):
    with pm.Model(coords={"x": NAMES}) as model:
        pm.Bernoulli("y", logit_p=pm.Normal("a") + X @ effects(), observed=Y)
        options = {"progressbar": False, "compute_convergence_checks": False}
        return model, pma.sample(500, chains=2, cores=1, random_seed=0, **options)


@pytest.fixture(scope="module")
def product():
    return sampled(lambda: pm.Bernoulli("on", 0.5, dims="x") * pm.Normal("beta", dims="x"))


def test_the_table_of_a_product(product):
    model, idata = product
    on, beta = (idata.posterior[name].values.reshape(-1, 4) for name in ("on", "beta"))
    table = pma.inclusion_table(idata, model=model)
    assert list(table.index) == NAMES
    np.testing.assert_allclose(table["probability"], on.mean(axis=0))
    np.testing.assert_allclose(table["mean"], (on * beta).mean(axis=0))
    np.testing.assert_allclose(table["sd"], (on * beta).std(axis=0))
    np.testing.assert_allclose(table["mean_if_included"], np.average(beta, 0, on))
    np.testing.assert_allclose(table["mcse"], on.std(axis=0) / np.sqrt(1000), rtol=0.6)
    with pytest.warns(UserWarning, match=r"taken to be on \* beta"):
        np.testing.assert_allclose(pma.inclusion_table(idata), table)


def test_the_coefficient_is_read_from_the_model():
    sets = np.array([0, 0, 1, 1])

    def effects():
        sd = pm.math.switch(pm.Bernoulli("on", 0.5, shape=2), pm.HalfNormal("slab", 2), 0.05)
        return pm.Deterministic("beta", sd[sets] * pm.Normal("z", dims="x"))

    model, idata = sampled(effects)
    with model:
        table = pma.inclusion_table(idata)
    assert list(table.index) == [f"z[{name}]" for name in NAMES]
    np.testing.assert_allclose(table["mean"], idata.posterior["beta"].values.mean(axis=(0, 1)))
    np.testing.assert_allclose(
        table["probability"], idata.posterior["on"].values.mean((0, 1))[sets]
    )


def test_top_models_and_the_plot(product):
    _, idata = product
    on = idata.posterior["on"].values.reshape(-1, 4)
    table = pma.top_models(idata, count=3)
    assert list(table.columns) == ["probability", "mcse", *NAMES]
    shares = [(on == row).all(axis=1).mean() for row in table[NAMES].to_numpy()]
    visits = np.sort(np.unique(on, axis=0, return_counts=True)[1])[::-1]
    np.testing.assert_allclose([table["probability"], shares], [visits[:3] / len(on)] * 2)
    axes = pma.plot_inclusion(idata, count=2)
    np.testing.assert_allclose(
        [bar.get_width() for bar in axes.patches], np.sort(on.mean(0))[:1:-1]
    )
    assert axes.get_yticklabels()[0].get_text() == "age"


def test_chains_that_disagree_are_named(product):
    model, idata = product[0], product[1].copy()
    idata.posterior["on"] = idata.posterior["on"].copy(deep=True)
    idata.posterior["on"].values[..., 1] = [[0], [1]]
    with pytest.warns(UserWarning, match=r"disagree on the inclusion of \['mass'\]"):
        pma.inclusion_table(idata, model=model)


def test_a_wrong_name_lists_the_indicators(product):
    with pytest.raises(ValueError, match=r"'beta'.*\['on'\]"):
        pma.inclusion_table(product[1], "beta")
    with pytest.raises(ValueError, match="no variable of zeros and ones"):
        pma.plot_inclusion(sampled(lambda: pm.Normal("beta", dims="x"))[1])
