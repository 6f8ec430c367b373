"""Features in combination, on random small models."""

import pymc as pm
import pytest

import pymc_augment as pma
from tests.combinations import (
    FOR_ANY_LIKELIHOOD,
    OUTCOMES,
    TERMS,
    Recipe,
    check,
    with_discrete_unknowns,
    with_frailties,
)

QUICK, MANY = range(6), range(6, 300)


def assert_right(recipe, **options):
    tests, ess, lp_error = check(recipe, **options)
    if (tests["score"].abs() > tests["limit"]).any():
        # Among hundreds of right models, one fails now and then. A fault fails a longer run too.
        tests, *_ = check(recipe, draws=6000, **options)
    wrong = tests[tests["score"].abs() > tests["limit"]]
    assert wrong.empty, f"{recipe} is out of balance:\n{wrong}"
    assert ess > 40, f"{recipe} has an ESS of {ess:.0f} in 4,000 draws"
    assert lp_error < 1e-4, f"the lp of {recipe} is off by {lp_error:.2g}"


@pytest.mark.parametrize("seed", [*QUICK, *(pytest.param(s, marks=pytest.mark.slow) for s in MANY)])
def test_a_random_model(seed):
    assert_right(Recipe(seed))


STUCK = pytest.mark.xfail(
    strict=True, reason="A field's entries are accepted together, and may stick in a tail."
)
FAULTS = {} if pm.__version__.startswith("5") else {21: STUCK}
WITHOUT_AUGMENTATION = [
    pytest.param(
        seed, marks=[pytest.mark.slow] * (seed > 2) + ([FAULTS[seed]] if seed in FAULTS else [])
    )
    for seed in range(60)
]


@pytest.mark.parametrize("seed", WITHOUT_AUGMENTATION)
def test_a_random_model_with_no_augmentation(seed):
    assert_right(Recipe(seed, FOR_ANY_LIKELIHOOD))


@pytest.mark.parametrize(
    "seed", [*range(5), *(pytest.param(s, marks=pytest.mark.slow) for s in range(5, 40))]
)
def test_a_random_model_with_discrete_unknowns(seed):
    assert_right(with_discrete_unknowns(seed), make_steps=lambda m: [pma.DiscreteStep(model=m)])


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in range(1, 6))]
)
def test_a_random_model_with_frailties(seed):
    assert_right(with_frailties(seed), make_steps=lambda m: [pma.ConjugateStep(model=m)])


def with_one_variable_for_nuts(model):
    """The first continuous variable, usually the intercept, takes turns with all the others."""
    first = next(rv for rv in model.free_RVs if rv.dtype.startswith("float"))
    others = [rv for rv in model.free_RVs if rv is not first]
    [whole] = pma.auto_step(model)
    return [type(whole)(others, model=model), pma.CompiledNUTS([first], model=model)]


def carried_by_one_variable(model):
    return with_one_variable_for_nuts(model)[:1]


@pytest.mark.parametrize("make_steps", [with_one_variable_for_nuts, carried_by_one_variable])
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in range(1, 10))]
)
def test_a_random_model_with_nuts_beside_it(seed, make_steps):
    assert_right(Recipe(seed), make_steps=make_steps)


def test_the_seeds_reach_every_feature_with_and_without_a_signal():
    recipes = [Recipe(seed) for seed in (*QUICK, *MANY)]
    for has_signal in (True, False):
        some = [own for own in recipes if own.has_signal == has_signal]
        assert {name for own in some for name in own.terms} == set(TERMS)
        assert {own.outcome for own in some} == set(OUTCOMES)
    assert not all(own.has_signal for own in recipes[: len(QUICK)])


def test_draws_under_another_prior_are_caught():
    recipe, other = Recipe(0), Recipe(0)
    other.scale = lambda m, name, size=1.0: recipe.scale.__func__(other, m, name, 2 * size)
    with pytest.raises(AssertionError, match="out of balance"):
        assert_right(recipe, sampled=other)
