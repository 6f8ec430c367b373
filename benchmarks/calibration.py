"""Simulation-based calibration of every step (Talts and others, 2018).

Parameters are drawn from the prior, and data from them. If a step is exact, the rank of each true
value among its posterior draws is uniform. Run ``python -m benchmarks.calibration``.
"""

import argparse
import sys
from functools import partial
from itertools import cycle
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

import pymc_augment as pma
from pymc_augment.reading.start import starting_point

ROWS = 30
FEW_GROUPS, MANY_GROUPS = 6, 45  # Small and large models get different moves.
X = np.linspace(-0.5, 2.0, ROWS)
KEPT, THIN, TUNE = 19, 4, 60
BINS = 5
FALSE_ALARM = 0.001


def ordered(likelihood, eta, y):
    """Write the cut-points as sums of gaps, so that draws from the prior are ordered."""
    gaps = pm.LogNormal("gaps", 0, 0.4, size=2)
    cutpoints = pt.cumsum(pt.concatenate([[pm.Normal("first", -1, 0.5)], gaps]))
    likelihood("y", eta, cutpoints, observed=y, compute_p=False)
    return {"gap": gaps[0]}


def categorical(eta, y):
    other = pm.Normal("other")
    pm.Categorical("y", logit_p=pt.stack([0 * X, other * X, eta], axis=1), observed=y)
    return {"other class": other}


def negative_binomial(eta, y):
    alpha = pm.LogNormal("alpha", 1, 0.5)
    pm.NegativeBinomial("y", mu=pt.exp(eta), alpha=alpha, observed=y)
    return {"alpha": alpha}


def probit(eta, y):
    pm.Bernoulli("y", pm.math.invprobit(eta), observed=y)


def t_link(eta, y):
    pm.Bernoulli("y", pma.t_link(eta, 4), observed=y)


def binomial(eta, y):
    pm.Binomial("y", 5, logit_p=eta, observed=y)


def poisson(eta, y):
    pm.Poisson("y", pt.exp(eta), observed=y)


def gumbel(eta, y):
    pm.Gumbel("y", eta, scale := _scale(), observed=y)
    return {"scale": scale}


def _scale():
    return pm.LogNormal("sigma", -0.3, 0.4)


def _psi():
    return pt.sigmoid(pm.Normal("gate", 0.5, 0.7) + pm.Normal("gate slope", 0, 0.5) * X)


def _alpha():
    return pm.LogNormal("alpha", 0.4, 0.4)


def _gamma(eta):
    return (alpha := _alpha()), alpha / pt.exp(eta)


# Each outcome's distribution, its arguments given the predictor, and any limits.
OUTCOMES = {
    "normal": (pm.Normal, lambda eta: (eta, _scale())),
    "log scale": (pm.LogNormal, lambda eta: (eta, pt.exp(pm.Normal("spread", 0, 0.4) * X))),
    "censored normal": (pm.Normal, lambda eta: (eta, _scale()), -0.5, 1),
    "censored t": (pm.StudentT, lambda eta: (pm.LogNormal("nu", 1.3, 0.4), eta), -1, 2),
    "censored Laplace": (pm.Laplace, lambda eta: (eta, _scale()), 0, None),
    "quantile": (pm.AsymmetricLaplace, lambda eta: (2.0, eta, _scale())),
    "Weibull": (pm.Weibull, lambda eta: (_alpha(), pt.exp(eta)), 0.2, 2),
    "gamma": (pm.Gamma, _gamma),
    "cloglog": (pm.Bernoulli, lambda eta: (-pt.expm1(-pt.exp(eta)),)),
    "inflated Poisson": (pm.ZeroInflatedPoisson, lambda eta: (_psi(), pt.exp(eta))),
    "inflated neg. binomial": (
        pm.ZeroInflatedNegativeBinomial,
        lambda eta: (pm.Beta("psi", 4, 2), pt.exp(eta), _alpha()),
    ),
    "occupancy": (pm.ZeroInflatedBinomial, lambda eta: (_psi(), 4, pt.sigmoid(eta))),
    "log-normal hurdle": (pm.HurdleLogNormal, lambda eta: (_psi(), eta, _scale())),
    "Poisson hurdle": (pm.HurdlePoisson, lambda eta: (_psi(), pt.exp(eta))),
    "neg. binomial hurdle": (
        pm.HurdleNegativeBinomial,
        lambda eta: (0.7, pt.exp(eta), pm.LogNormal("alpha", 1, 0.3)),
    ),
    "gamma hurdle": (pm.HurdleGamma, lambda eta: (_psi(), *_gamma(eta))),
}


def outcome(name, eta, y):
    """Observe one of `OUTCOMES`, and rank the first variable that it adds."""
    (law, arguments, *limits), model = OUTCOMES[name], pm.modelcontext(None)
    before = len(model.free_RVs)
    if limits:
        pm.Censored("y", law.dist(*arguments(eta)), *limits, observed=y)
    else:
        law("y", *arguments(eta), observed=y)
    return {rv.name: rv for rv in model.free_RVs[before:][:1]}


def chosen_step(rng):
    [step] = pma.auto_step()
    step.set_rng(rng)
    return step


def regression(likelihood, groups, y):
    """Add a model, and return its predictor and the quantities to rank."""
    beta = pm.Normal("beta", 0, 0.8, size=2)
    eta, ranked = beta[0] + beta[1] * X, {"slope": beta[1]}
    if groups:
        sd = pm.HalfNormal("sd", 0.8)
        effects = pm.Normal("effects", 0, sd, size=groups)
        eta += effects[np.arange(ROWS) % groups]
        ranked |= {"sd": sd, "effect": effects[0]}
    else:
        ranked["intercept"] = beta[0]
    return eta, ranked | (likelihood(eta, y) or {})


def structures(y):
    design = np.column_stack([X - 0.75, np.arange(ROWS) % 2])
    pma.CumulativeRegression("y", design, observed=y, levels=3, coef_sigma=0.7, cutpoint_sigma=1.5)
    model = pm.modelcontext(None)
    beta, cutpoints = model["y_beta"], model["y_cutpoints"]
    ranked = {"slope": beta[0, 0], "structure": model["y_structure"][0], "cut-point": cutpoints[1]}
    return design @ beta[:, 0], ranked


def power(y):
    """A parameter inside the design, and the scale of a scale."""
    exponent, centre = pm.Normal("exponent", 1, 0.5), pm.Normal("centre", -0.5, 0.4)
    beta = pm.Normal("beta", 0, pm.LogNormal("sd", centre, 0.3), size=2)
    probit(eta := beta[0] + beta[1] * (X + 0.7) ** exponent, y)
    return eta, {"slope": beta[1], "exponent": exponent, "centre": centre}


def kernel(y):
    length = pm.LogNormal("length", -0.5, 0.4)
    f = pm.gp.Latent(cov_func=pm.gp.cov.Matern32(1, ls=length)).prior("f", X=X[::2, None])
    binomial(eta := f[np.arange(ROWS) // 2], y)
    return eta, {"length": length, "f": f[0]}


def items(y):
    person, item = np.divmod(np.arange(ROWS), 10)
    ability, difficulty = pm.Normal("ability", size=3), pm.Normal("difficulty", size=10)
    slope = pm.LogNormal("slope", 0, 0.5, size=10)
    binomial(eta := slope[item] * (ability[person] - difficulty[item]), y)
    return eta, {"ability": ability[0], "difficulty": difficulty[0], "discrimination": slope[0]}


# Five columns, of which the first two are alike.
COLUMNS = np.column_stack([X, X + 0.4 * np.sin(9 * X), *np.cos(np.outer([2, 5, 7], X))])


def spike_and_slab(y):
    include, slab = pm.Bernoulli("include", pm.Beta("share", 2, 2), size=5), pm.LogNormal("slab")
    beta = include * pm.Normal("beta", 0, slab, size=5)
    probit(eta := pm.Normal("a") + COLUMNS @ beta, y)
    return eta, {"size": include.sum(), "first": beta[0], "slab": slab}


def horseshoe(y):
    tau, local = pm.HalfNormal("tau", 0.3), pm.HalfCauchy("local", 1, size=5)
    beta = pm.Normal("z", size=5) / pt.sqrt(0.5 + (tau * local) ** -2)
    binomial(eta := pm.Normal("a") + COLUMNS @ beta, y)
    return eta, {"tau": tau, "local": local[0], "first": beta[0]}


def shares(y):
    explained, parts = pm.Beta("explained", 2, 8), pm.Dirichlet("parts", np.full(5, 0.7))
    beta = pm.Normal("z", size=5) * pt.sqrt(parts * explained / (1 - explained))
    poisson(eta := COLUMNS @ beta, y)
    return eta, {"explained": explained, "part": parts[0], "first": beta[0]}


def wide(y):
    sd = pm.LogNormal("sd", -2.3, 0.4)
    beta = pm.Normal("beta", 0, sd, size=210)
    binomial(eta := np.sin(np.outer(X + 1, np.arange(1, 211) ** 1.1)) @ beta, y)
    return eta, {"sd": sd, "first": beta[0]}


def series(y):
    rho, sd = pm.Uniform("rho", 0, 0.9), pm.LogNormal("sd", -0.7, 0.4)
    level = pm.AR("level", rho[None], sd, init_dist=pm.Normal.dist(), shape=ROWS + 5)
    poisson(eta := pm.Normal("a", 0.5, 0.5) + level[:ROWS], y)
    return eta, {"rho": rho, "sd": sd, "level": level[3]}


def areas(y):
    ring = np.roll(np.eye(ROWS // 2), 1, axis=0)
    alpha, tau = pm.Uniform("alpha", 0, 0.95), pm.LogNormal("tau", 0, 0.5)
    field = pm.CAR("field", np.zeros(len(ring)), ring + ring.T, alpha, tau)
    own = field + pm.Normal("own", 0, pm.LogNormal("sd", -1, 0.4), size=len(ring))
    binomial(eta := pm.Normal("a") + own[np.arange(ROWS) // 2], y)
    return eta, {"alpha": alpha, "tau": tau, "field": field[0]}


def labels(y):
    mean, weights = pm.Normal("mean", [-0.3, 0.5], 2), pm.Dirichlet("weights", [2.0, 3.0])
    z = pm.Categorical("z", weights, shape=ROWS)
    pm.Normal("y", mean[z], 0.7, observed=y)
    return mean[z], {"mean": mean[0], "weight": weights[0], "labels": z.sum()}


def linked_labels(y):
    chances, z = pm.Beta("chances", [2, 5], [5, 2]), pm.Bernoulli("first", 0.5, shape=ROWS // 3)
    states = [z, z := pm.Bernoulli("second", chances[z]), pm.Bernoulli("third", chances[z])]
    eta = pm.Normal("shift", 1.5, 0.5) * pt.concatenate(states)
    pm.Normal("y", eta, observed=y)
    return eta, {"chance": chances[0], "labels": z.sum()}


def change_point(y):
    k, rates = pm.DiscreteUniform("k", 0, ROWS - 1), pm.Gamma("rates", 2, 0.5, shape=2)
    pm.Poisson("y", eta := rates[1 * (np.arange(ROWS) > k)], observed=y)
    return eta, {"k": k, "rate": rates[0]}


def population(y):
    n, chance = pm.Poisson("n", 40), pm.Beta("chance", 4, 8)
    pm.Binomial("y", n, chance, observed=y)
    return n * chance + 0 * X, {"n": n, "chance": chance}


def group_rates(y):
    mean, size = pm.Beta("mean", 3, 3), pm.Gamma("size", 4, 0.5)
    rates = pm.Beta("rates", mean * size, (1 - mean) * size, shape=ROWS)
    pm.Binomial("y", 6, rates, observed=y)
    return rates, {"mean": mean, "size": size, "rate": rates[0]}


def _pairs(y):
    """Return the outcomes in pairs, their means, a correlation's root, and what to rank."""
    beta, r = pm.Normal("beta", 0, 0.8, size=2), 2 * pm.Beta("r", 3, 2) - 1
    root = pt.stack([[1.0, 0.0], [r, pt.sqrt(1 - r**2)]])
    return y.reshape(-1, 2), beta[0] + beta[1] * X.reshape(-1, 2), root, {"slope": beta[1], "r": r}


def normal_pairs(y):
    y, eta, root, ranked = _pairs(y)
    effects = pm.Normal("z", shape=(5, 2)) * pm.HalfNormal("sd")
    pm.MvNormal("y", eta + effects[np.arange(len(y)) % 5], chol=root, observed=y)
    return eta, ranked | {"effect": effects[0, 1]}


def many_slopes(y):
    """So many parameters move along paths."""
    y, eta, root, ranked = _pairs(y)
    slopes = pm.Normal("wiggles", 0, 0.2, shape=(20, 2))
    eta = eta + np.cos(np.outer(np.arange(len(y)), np.arange(1, 21))) @ slopes
    pm.MvNormal("y", eta, chol=root, observed=y)
    return eta, ranked | {"wiggle": slopes[3, 1]}


def probit_pairs(y):
    y, eta, root, ranked = _pairs(y)
    pma.MultivariateProbit("y", eta, chol=root, observed=y)
    return eta, ranked


def row_effects(y):
    y, eta, root, ranked = _pairs(y)
    probit(eta := eta + 2 * pm.Normal("z", shape=y.shape) @ root.T, y)
    return eta, ranked | {"effect": eta[0, 1]}


def probit_choices(y):
    _, _, root, ranked = _pairs(y)
    utility = ranked["slope"] * COLUMNS[:, 2:]
    pma.MultinomialProbit("y", utility, chol=root, observed=y)
    return utility[:, 2], ranked


def mixed_logit(y):
    _, _, root, ranked = _pairs(y)
    taste = (ranked["slope"] + pm.Normal("z", shape=(15, 2)) @ root.T)[np.arange(ROWS) // 2]
    utility = taste[:, :1] * COLUMNS[:, 2:] + taste[:, 1:] * np.eye(3)[1]
    pm.Categorical("y", logit_p=utility, observed=y)
    return utility[:, 2], ranked | {"taste": taste[0, 0]}


class Driven(NamedTuple):
    """Steps for `pma.sample`, which alone lets NUTS carry another step's coefficients."""

    steps: list
    rng: np.random.Generator

    def points(self):
        options = {"progressbar": False, "compute_convergence_checks": False, "chains": 1}
        options |= {"idata_kwargs": {"include_transformed": True}, "random_seed": self.rng}
        draws = pma.sample(KEPT * 5 * THIN, step=self.steps, **options).posterior
        names = [value.name for value in pm.modelcontext(None).value_vars]
        kept = range(0, KEPT * 5 * THIN, 5 * THIN)
        return [{name: draws[name].values[0, draw] for name in names} for draw in kept]


def beside_nuts(rng, carries):
    """A step has the coefficients of `power`, and NUTS the rest."""
    model = pm.modelcontext(None)
    steps = [pma.AlbertChibStep([model["beta"]])]
    if not carries:
        steps.append(pma.CompiledNUTS([rv for rv in model.free_RVs if rv.name != "beta"]))
    return Driven(steps, rng)


FAMILIES = {
    "AlbertChib probit": (pma.AlbertChibStep, probit),
    "AlbertChib t": (pma.AlbertChibStep, t_link),
    "AlbertChib ordered": (pma.AlbertChibStep, partial(ordered, pm.OrderedProbit)),
    "HolmesHeld categorical": (pma.HolmesHeldStep, categorical),
    "PolyaGamma binomial": (pma.PolyaGammaStep, binomial),
    "PolyaGamma neg. binomial": (pma.PolyaGammaStep, negative_binomial),
    "AuxiliaryMixture": (pma.AuxiliaryMixtureStep, poisson),
}
CASES = {
    name + (f", {groups} groups" if groups else ""): (step, partial(regression, likelihood, groups))
    for name, (step, likelihood) in FAMILIES.items()
    for groups in (0, FEW_GROUPS, MANY_GROUPS)
    if groups < MANY_GROUPS or likelihood in (probit, binomial, poisson)
}
CASES |= {
    f"Outcome: {name}, {groups} groups": (
        chosen_step,
        partial(regression, partial(outcome, name), groups),
    )
    for name, groups in zip(OUTCOMES, cycle([MANY_GROUPS, 0, FEW_GROUPS]))
} | {
    "AlbertChib power": (pma.AlbertChibStep, power),
    "PolyaGamma kernel": (pma.PolyaGammaStep, kernel),
    "PolyaGamma items": (pma.PolyaGammaStep, items),
    **{
        f"Prior: {own.__name__.replace('_', ' ')}": (chosen_step, own)
        for own in (spike_and_slab, horseshoe, shares, wide, series, areas)
    },
    "OrdinalJump": (pma.OrdinalJumpStep, structures),
    **{
        f"Any likelihood, {groups} groups": (
            pma.RegressionStep,
            partial(regression, gumbel, groups),
        )
        for groups in (0, MANY_GROUPS)
    },
    **{
        f"Summed: {own.__name__.replace('_', ' ')}": (pma.DiscreteStep, own)
        for own in (labels, linked_labels, change_point, population)
    },
    "Summed: group rates": (pma.ConjugateStep, group_rates),
    **{
        f"Vectors: {own.__name__.replace('_', ' ')}": (
            lambda rng: Driven(pma.auto_step(), rng),
            own,
        )
        for own in (
            normal_pairs,
            many_slopes,
            probit_pairs,
            row_effects,
            probit_choices,
            mixed_logit,
        )
    },
    "NUTS alone": (pma.CompiledNUTS, power),
    "NUTS taking turns": (partial(beside_nuts, carries=False), power),
    "NUTS carrying": (partial(beside_nuts, carries=True), power),
}


def posterior_points(step, point):
    """Run a step by hand, since ``pm.sample`` would compile the model for each data set."""
    if isinstance(step, Driven):
        return step.points()
    points = []
    for draw in range(TUNE + KEPT * THIN):
        if draw == TUNE:
            step.stop_tuning()
        point, _ = step.step(point)
        points.append(point)
    return points[TUNE + THIN - 1 :: THIN]


def simulate_ranks(make_step, add_model, replicates, rng):
    """Return replicates x quantities, each rank spread at random over its share of (0, 1)."""
    with pm.Model() as model:
        eta, ranked = add_model(np.arange(ROWS) % 2)
    graphs = [eta, *ranked.values()]
    *truths, outcomes = pm.draw([*graphs, model["y"]], replicates, rng, mode="FAST_COMPILE")
    read = model.compile_fn(
        model.replace_rvs_by_values(graphs),
        inputs=model.value_vars,
        mode="FAST_COMPILE",
        on_unused_input="ignore",
    )
    ranks = []
    for y, truth in zip(outcomes, zip(*truths, strict=True), strict=True):
        with pm.Model() as model:
            add_model(y)
            points = posterior_points(make_step(rng=rng.spawn(1)[0]), starting_point(model))
        # The fit depends on the data, so a step that ignored them would not pass.
        values = np.array([[np.vdot(eta, y), *rest] for eta, *rest in [truth, *map(read, points)]])
        below, tied = (values < values[0]).sum(axis=0), (values == values[0]).sum(axis=0)
        ranks.append((below + tied * rng.random(below.size)) / len(values))
    return pd.DataFrame(ranks, columns=["fit", *ranked])


def uniformity(ranks):
    """Return the p-value of Neyman's smooth test, which looks for a shift and a wrong spread."""
    degrees = np.array([1, 2])
    means = special.eval_legendre(degrees[:, None], 2 * np.asarray(ranks) - 1).mean(axis=1)
    return stats.chi2.sf(len(ranks) * (2 * degrees + 1) @ means**2, degrees.size)


def plot_ranks(results, path):
    columns = max(ranks.shape[1] for ranks in results.values())
    size = (2 + 1.8 * columns, 0.6 + 1.05 * len(results))
    figure, grid = plt.subplots(
        len(results), columns, figsize=size, squeeze=False, sharey=True, layout="constrained"
    )
    for axes, (name, ranks) in zip(grid, results.items(), strict=True):
        band = stats.binom.interval(0.99, len(ranks), 1 / BINS)
        for axis, quantity in zip(axes, ranks, strict=False):
            axis.axhspan(*band, color="0.88")
            axis.hist(ranks[quantity], BINS, range=(0, 1), rwidth=0.9)
            axis.set_title(f"{quantity}, p = {uniformity(ranks[quantity]):.2g}", fontsize=9)
            axis.set(xticks=[], xlim=(0, 1))
        for axis in axes[ranks.shape[1] :]:
            axis.set_visible(False)
        axes[0].set_ylabel(name.replace(" ", "\n", 1), rotation=0, ha="right", va="center")
    figure.suptitle("Ranks of true values among posterior draws (grey: 99% band for each bar)")
    figure.savefig(path, dpi=100)
    plt.close(figure)


def main(output: Path, replicates: int = 80, only: str = "", seed: int = 0) -> bool:
    """Print the p-values, save the rank plots, and say whether every step is calibrated."""
    results, p_values = {}, []
    for (name, case), rng in zip(
        CASES.items(), np.random.default_rng(seed).spawn(len(CASES)), strict=True
    ):
        if only in name:
            results[name] = simulate_ranks(*case, replicates, rng)
            found = results[name].apply(uniformity)
            print(
                f"{name:34}", *(f"{key} {p:.3f}".ljust(17) for key, p in found.items()), flush=True
            )
            p_values += list(found)
    if not results:
        raise SystemExit(f"No case has {only!r} in its name. Choose from: {'; '.join(CASES)}.")
    output.mkdir(parents=True, exist_ok=True)
    plot_ranks(results, output / "calibration.png")
    limit = FALSE_ALARM / len(p_values)
    passed = bool(np.min(p_values) > limit)
    print(
        f"{'Passed' if passed else 'FAILED'}: the least of {len(p_values)} p-values is "
        f"{np.min(p_values):.2g}, and the limit is {limit:.2g}. See {output / 'calibration.png'}."
    )
    return passed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=80, help="data sets for each case")
    parser.add_argument("--only", default="", help="run the cases whose name holds this text")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default=Path("output"))
    sys.exit(not main(**vars(parser.parse_args())))
