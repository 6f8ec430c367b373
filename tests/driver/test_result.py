"""`pma.sample` returns what ``pm.sample`` does, and takes the same arguments."""

import logging

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pymc_augment as pma
from pymc_augment.driver import request, switch
from pymc_augment.driver.outputs import Outputs
from tests import chains
from tests.cheap_sampling import cheap_sampling
from tests.steps import contract

QUIET = {"chains": 2, "random_seed": 0, "progressbar": False, "compute_convergence_checks": False}


@pytest.fixture(autouse=True)
def _interpreted():
    with cheap_sampling():
        yield


def labelled():
    X, group, latent = contract.simulate(rows=40)
    coords = {"row": range(100, 140), "column": ["age", "dose"], "site": list("abcde")}
    with pm.Model(coords=coords) as model:
        beta, sd = pm.Normal("beta", 0, 2, dims="column"), pm.HalfNormal("sd")
        u = pm.ZeroSumNormal("u", sd, dims="site")
        eta = pm.Data("X", X, dims=("row", "column")) @ beta + u[pm.Data("site_of", group)]
        p = pm.Deterministic("p", pm.math.invprobit(eta), dims="row")
        pm.Deterministic("best", u.argmax())
        pm.Deterministic("constant", pt.constant(2.0) * pm.Data("scale", 1.5))
        pm.Bernoulli("y", p, observed=latent > 0, dims="row")
        pm.Poisson("n", pm.math.exp(pm.Normal("rate")), observed=[3, 1, 4])
    return model


def groups(result):
    tree = result if isinstance(result, xr.DataTree) else result.to_datatree()
    return {name: node.to_dataset() for name, node in tree.children.items()}


def assert_same_layout(ours, theirs):
    ours, theirs = groups(ours), groups(theirs)
    assert list(ours) == list(theirs)
    for name, expected in theirs.items():
        signature = (
            {"sampling_library", "sampling_library_version"}
            if "draw" in expected.dims and name != "log_likelihood"
            else set()
        )
        assert ours[name].attrs.keys() == expected.attrs.keys() | signature
        assert ours[name].attrs.get("tuning_steps") == expected.attrs.get("tuning_steps")
        added = {"lp"} if name.endswith("sample_stats") else set()
        assert set(ours[name].variables) == set(expected.variables) | added
        assert ours[name].coords.equals(expected.coords)
        for variable, values in expected.variables.items():
            found = ours[name].variables[variable]
            assert (found.dims, found.shape, found.dtype) == (
                values.dims,
                values.shape,
                values.dtype,
            )
            assert "draw" in found.dims or found.equals(values)


def test_group_by_group():
    with labelled():
        steps = pma.auto_step()
        ours, theirs = (
            pma.sample(1000, tune=200, step=steps, **QUIET),
            pm.sample(1000, tune=200, step=steps, **QUIET),
        )
    assert type(ours) is type(theirs)
    assert_same_layout(ours, theirs)
    assert list(ours.posterior.data_vars) == list(theirs.posterior.data_vars)
    for power in (1, 2):
        both = [groups(run)["posterior"].drop_vars("constant") ** power for run in (ours, theirs)]
        gap = abs(both[0].mean(["chain", "draw"]) - both[1].mean(["chain", "draw"]))
        for name in gap:
            assert (gap[name] < 5 * np.hypot(*(az.mcse(own[[name]])[name] for own in both))).all()
    assert 0 < ours.posterior.attrs["sampling_time"] < 60


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"discard_tuned_samples": False},
        {"var_names": ["p", "sd"]},
        {"idata_kwargs": {"include_transformed": True, "log_likelihood": True}},
        {"tune": 0, "chains": 1, "idata_kwargs": {"coords": {"column": ["x", "z"]}}},
    ],
    ids=str,
)
def test_arguments_shape_the_result_alike(options):
    with labelled():
        options = QUIET | {"draws": 5, "tune": 7, "step": pma.auto_step()} | options
        assert_same_layout(pma.sample(**options), pm.sample(**options))


def test_the_result_serves_pymc_and_arviz(tmp_path):
    with labelled():
        result = pma.sample(100, **QUIET | {"compute_convergence_checks": True})
        pm.compute_log_likelihood(result, progressbar=False)
        predicted = pm.sample_posterior_predictive(result, progressbar=False)
    assert predicted.posterior_predictive["y"].shape == (2, 100, 40)
    assert "elpd" in str(az.loo(result, var_name="y"))
    az.plot_trace(result, var_names=["beta"])
    result.to_netcdf(tmp_path / "result.nc")
    assert_array_equal(az.from_netcdf(tmp_path / "result.nc").posterior["u"], result.posterior["u"])


def test_only_deterministics_are_kept():
    with labelled():
        options = QUIET | {"var_names": ["p"], "step": pma.auto_step()}
        result = pma.sample(100, **options | {"compute_convergence_checks": True})
        assert list(result.posterior) == ["p"]
        with pytest.raises(ValueError, match="Add .*'sd'.* to var_names"):
            pma.sample(idata_kwargs={"log_likelihood": True}, **options)


def test_an_interrupt_among_the_deterministics_keeps_the_free_variables(monkeypatch):
    def interrupted(self, values, draws, chunks=Outputs._chunks):
        if "p" in self._names:
            raise KeyboardInterrupt
        return chunks(self, values, draws)

    with labelled():
        whole = pma.sample(20, step=(steps := pma.auto_step()), **QUIET)
        monkeypatch.setattr(Outputs, "_chunks", interrupted)
        result = pma.sample(20, step=steps, **QUIET)
    assert set(result.posterior) == {"beta", "sd", "u", "rate"}
    contract.assert_same_posterior(result, whole)


def test_deterministics_of_every_kind():
    with contract.dense() as model:
        beta = model["beta"]
        pm.Deterministic("ragged", (ranks := pt.arange(9.0))[ranks < 6 * beta[0]].mean())
        powers = pytensor.scan(
            lambda x, b: x * b, outputs_info=pt.ones(()), non_sequences=beta[1], n_steps=3
        )[0]
        pm.Deterministic("cube", powers[-1])
        pm.Deterministic("noisy", beta[0] + pm.Normal.dist())
        step = pma.auto_step()
        found = {
            name: pma.sample(50, step=step, var_names=["beta", name], **QUIET).posterior
            for name in ("ragged", "cube", "noisy")
        }
    first, second = np.moveaxis(found["cube"]["beta"].values, -1, 0)
    assert_allclose(found["ragged"]["ragged"], np.floor(6 * first).clip(max=8) / 2)
    assert_allclose(found["cube"]["cube"], second**3)
    assert 0.6 < (found["noisy"]["noisy"] - first).std() < 1.4


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"target_accept": 9}, ValueError, "target_accept is 9"),
        ({"draws": 2.5}, ValueError, "draws is 2.5"),
        ({"cores": 0}, ValueError, "cores is 0"),
        ({"var_names": ["gamma"]}, ValueError, "var_names"),
        ({"initvals": {"gamma": 1}}, ValueError, "initvals sets"),
        ({"initvals": [{}] * 3}, ValueError, "3 items"),
        ({"initvals": {"beta": [np.nan, 0]}}, ValueError, "not finite"),
        ({"initvals": {"beta": 0.0}}, ValueError, "'beta' 0 dimensions"),
        ({"idata_kwargs": {"loglik": True}}, TypeError, "idata_kwargs has"),
        ({"draws": 10**12}, MemoryError, r"32,000.0 GB.*'beta'.*var_names"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        pma.sample(model=contract.dense(), **QUIET | options)


@pytest.mark.parametrize("build", [labelled, contract.with_context])
def test_var_names_is_the_way_out_of_a_full_memory(build, monkeypatch):
    monkeypatch.setattr(request, "free_memory", lambda: 2 * 10 * 8 * 3)
    with build():
        with pytest.raises(MemoryError, match="var_names"):
            pma.sample(10, tune=0, **QUIET)
        assert list(pma.sample(10, tune=0, var_names=["beta"], **QUIET).posterior) == ["beta"]


def test_what_the_steps_leave_goes_to_nuts_and_the_statistics_of_both_are_there():
    result = pma.sample(5, tune=5, model=contract.with_context(), **QUIET)
    assert {"sweeps", "marginal_accept", "diverging"} <= set(result.sample_stats.data_vars)


def test_what_goes_to_pymc_has_starts_that_differ(monkeypatch):
    seen, sample = {}, pm.sample
    monkeypatch.setattr(pm, "sample", lambda **options: seen.update(options) or sample(**options))
    with contract.with_context():
        pm.Multinomial("count", 3, [0.2, 0.3, 0.5])  # No step of ours takes it.
        result = pma.sample(5, tune=5, initvals={"nu": 3.0}, **QUIET)
    assert {"sweeps", "diverging"} <= set(result.sample_stats.data_vars)
    first, second = seen["initvals"]
    assert first["decay"] != second["decay"]
    assert_allclose([first["nu"], second["nu"]], 3)


def test_a_model_with_no_gibbs_step_runs_by_nuts_on_a_tape():
    with pm.Model():
        pm.Binomial("y", 5, pm.Kumaraswamy("share", 1, 1), observed=2)
        result = pma.sample(2000, **QUIET)
    assert result.posterior.attrs["sampling_library"] == "pymc_augment"
    assert {"diverging", "energy", "n_steps"} <= set(result.sample_stats.data_vars)
    chains.assert_moments(result.posterior["share"].values.ravel(), 3 / 7, (12 / 49 / 8) ** 0.5)


def test_a_model_with_nothing_to_take_says_why_in_one_line(caplog, monkeypatch):
    monkeypatch.setattr("pymc_augment.steps.nuts._MOST_WORK", 0)
    with pm.Model(), caplog.at_level(logging.WARNING, "pymc"):
        pm.Binomial("y", 5, pm.Kumaraswamy("share", 1, 1), observed=2)
        result = pma.sample(5, tune=5, **QUIET)
    [line] = [record.message for record in caplog.records if "pymc_augment" in record.message]
    assert "'share'" in line and "\n" not in line
    assert result.posterior["share"].shape == (2, 5)


def test_a_cumulative_regression():
    X, _, latent = contract.simulate()
    with pm.Model():
        pma.CumulativeRegression("y", X, observed=np.digitize(latent, [-1, 0, 1]))
        assert len(pma.structure_table(pma.sample(20, tune=20, **QUIET))) == 2


def test_a_bambi_model_gives_what_fit_does():
    bambi = pytest.importorskip("bambi")
    X, _, latent = contract.simulate()
    frame = xr.Dataset({"x": ("row", X[:, 0] + 5), "y": ("row", 1 * (latent > 0))}).to_dataframe()
    model = bambi.Model("y ~ x", frame, family="bernoulli")
    result = pma.sample(200, model=model, **QUIET)
    assert result.posterior.attrs["modeling_interface"] == "bambi"
    assert "sweeps" in result.sample_stats
    at_the_mean = result.posterior["Intercept"] + 5 * result.posterior["x"]
    assert abs(at_the_mean.mean()) < 1 < abs(result.posterior["Intercept"].mean())


def test_a_bambi_model_runs_in_compiled_chains(monkeypatch):
    bambi = pytest.importorskip("bambi")
    X, _, latent = contract.simulate()
    columns = {"x": X[:, 0] + 5, "g": np.arange(len(X)) % 4, "y": latent}
    frame = xr.Dataset({name: ("row", own) for name, own in columns.items()}).to_dataframe()
    model = bambi.Model("y ~ x + (1 | g)", frame)
    assert (pma.explain(model)["step"] == "ScaleMixtureStep").all()
    theirs = model.fit(20, tune=20, step=pma.auto_step(model), **QUIET)
    monkeypatch.setattr(switch, "_usual", lambda *_, **__: pytest.fail("pm.sample ran."))
    code = pm.sample.__code__
    assert_same_layout(ours := pma.sample(20, tune=20, model=model, **QUIET), theirs)
    model.predict(ours)
    with pytest.raises(TypeError, match="idata_kwargs has"):
        pma.sample(model=model, idata_kwargs={"unknown": 1})
    assert pm.sample.__code__ is code
