"""A step that owns only some variables must be exact at every value of the others.

Invariance shows that without compiling another step. Then some chains run beside real ones.
"""

import numpy as np
import pymc as pm
import pytest
from scipy import special

import pymc_augment as pma
from pymc_augment.blocks.regression.posterior.regression import Regression
from pymc_augment.steps import regression as binding
from tests import chains
from tests import small_models as models
from tests.exactness import WRONG, assert_chain_matches, assert_invariant
from tests.inner_models import decay, latent_scale, missing_outcomes, process, student_prior, t_link
from tests.small_models import BINARY, COUNT, DESIGN, FAMILIES, X, case


def taking(step, *names):
    def make():
        model = pm.modelcontext(None)
        return step([model[name] for name in names])

    return make


def moving_offset(m):
    m.poisson(models.fixed(m) + m.column(X**2) * m.log_normal("curve", -1.5), COUNT)


def of(family, predictor, *names):
    return case(family, predictor)[0], taking(FAMILIES[family][0], *names)


PARTS = {
    "group scale": of("probit", models.centred, "u", "mu", "b"),
    "group mean and scale": of("Poisson", models.centred, "u", "b"),
    "non-centred scale": of("binomial", models.non_centred, "z", "mu", "b"),
    "one of two scales": of("PG logit", models.crossed, "u", "v", "mu", "sd_u"),
    "zero-sum scale": of("probit", models.zero_sum, "u", "beta"),
    "LKJ": of("Poisson", models.correlated, "u", "mu"),
    "horseshoe": of("probit", models.horseshoe, "beta"),
    "alpha": of("negative binomial", models.fixed, "beta"),
    "cut-points": of("ordered probit", models.shifted, "beta"),
    "coefficients": of("KS ordered", models.shifted, "cut"),
    "one class": of("multinomial", models.shifted, "beta0"),
    "decay": (decay, taking(pma.AlbertChibStep, "beta")),
    "nu of the link": (t_link, taking(pma.AlbertChibStep, "beta")),
    "nu of the prior": (student_prior, taking(pma.AuxiliaryMixtureStep, "beta")),
    "missing y": (missing_outcomes, taking(pma.AlbertChibStep, "beta")),
    "offset": (moving_offset, taking(pma.AuxiliaryMixtureStep, "beta")),
    "sigma": (latent_scale, taking(pma.AlbertChibStep, "beta", "cut")),
}


@pytest.mark.parametrize("left", PARTS)
def test_exact_given_what_is_left_to_other_steps(left):
    assert_invariant(*PARTS[left], starts=600)


def test_a_step_that_ignores_another_steps_draw_is_caught(monkeypatch):
    monkeypatch.setattr(Regression, "set_outcomes", once(Regression.set_outcomes))
    with pytest.raises(pma.UnsupportedModelError, match="differs from what was read"):
        assert_invariant(*PARTS["missing y"], starts=600)
    monkeypatch.setattr(binding, "check_against_model", lambda *arguments: None)
    with pytest.raises(AssertionError, match=WRONG):
        assert_invariant(*PARTS["missing y"], starts=600)


def once(method):
    return lambda self, *arguments: hasattr(self, "likelihood") or method(self, *arguments)


FIELDS = {"rotated": "f_rotated_", "centred": "f", "HSGP": "f_hsgp_coeffs"}


@pytest.mark.parametrize(
    ("spelling", "family"),
    [
        ("rotated", "probit"),
        ("centred", "PG logit"),
        ("HSGP", "Poisson"),
        ("centred", "ordered probit"),
    ],
)
def test_gaussian_process_with_a_fixed_kernel(spelling, family):
    assert_chain_matches(*case(family, process(spelling, moving=False)), draws=1500)


@pytest.mark.parametrize("spelling", FIELDS)
def test_gaussian_process_given_its_length_scale(spelling):
    assert_invariant(*of("Poisson", process(spelling, moving=True), FIELDS[spelling]), starts=300)


def with_nuts(make_step):
    def make():
        step, model = make_step(), pm.modelcontext(None)
        rest = [value for value in model.value_vars if value not in step.vars]
        return [step, pm.NUTS(rest, target_accept=0.9)]

    return make


def test_nuts_on_a_prior_scale_and_inside_the_design():
    program, step = PARTS["decay"]
    assert_chain_matches(program, with_nuts(step), draws=1200, min_ess=100)


@pytest.mark.slow
@pytest.mark.parametrize("left", ["group scale", "horseshoe", "alpha", "nu of the link"])
def test_nuts_on_the_rest(left):
    program, step = PARTS[left]
    assert_chain_matches(program, with_nuts(step), draws=5000, min_ess=80)


@pytest.mark.slow
@pytest.mark.parametrize("spelling", ["rotated", "HSGP"])
def test_nuts_on_a_length_scale(spelling):
    program, step = of("probit", process(spelling, moving=True), FIELDS[spelling])
    assert_chain_matches(program, with_nuts(step), draws=1200, min_ess=100)


@pytest.mark.slow
@pytest.mark.parametrize("by_pymc", [True, False])
def test_missing_outcomes(by_pymc):
    """The coefficients' posterior is that of the observed rows alone."""
    with pm.Model() as model, pytest.warns(pm.exceptions.ImputationWarning):
        beta = pm.Normal("beta", 0, 1.5, size=2)
        y = np.ma.masked_array(BINARY, np.arange(12) >= 6)
        pm.Bernoulli("y", pm.math.invprobit(DESIGN @ beta), observed=y)
    with model:
        steps = [pma.AlbertChibStep([beta] if by_pymc else None)]
        steps += [pm.BinaryGibbsMetropolis([model["y_unobserved"]])] if by_pymc else []

    def log_density(beta):
        signed = (2 * BINARY[:6] - 1) * (beta @ DESIGN[:6].T)
        return special.log_ndtr(signed).sum(axis=1) - (beta**2).sum(axis=1) / 4.5

    exact = chains.grid_moments(log_density, *[np.linspace(-6, 7, 150)] * 2)
    chains.assert_moments(chains.run(model, steps)["beta"], *exact)
