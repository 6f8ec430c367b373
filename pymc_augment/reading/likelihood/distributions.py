"""Recognise a likelihood and its link in a PyMC graph."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, cast

from pytensor.tensor.random import basic as distributions
from pytensor.tensor.variable import TensorVariable

from pymc_augment.errors import UnsupportedModelError
from pymc_augment.reading.graph import quoted
from pymc_augment.reading.likelihood import algebra
from pymc_augment.reading.likelihood.algebra import ZERO, Cdf, Form, as_cdf, lone
from pymc_augment.reading.likelihood.entries import Axis, Entries, SampledLength, current_length
from pymc_augment.reading.likelihood.links import Links, node_of
from pymc_augment.reading.likelihood.ordered import cumulative_cdfs, split_edges
from pymc_augment.reading.likelihood.predictors import Predictors
from pymc_augment.reading.likelihood.rebuilding import axes_of
from pymc_augment.reading.likelihood.refusals import Refusal, mean_refusal, probability_refusal
from pymc_augment.reading.likelihood.softmax import (
    read_softmax,
    read_softmax_columns,
    stack_classes,
)

Outcome = Literal[
    "binary", "binomial", "ordered", "categorical", "multinomial", "poisson", "negative_binomial"
]
Link = Literal["probit", "t", "logit", "log"]
Values = Mapping[TensorVariable, Any]


@dataclass(frozen=True)
class Likelihood:
    """A likelihood in standard form, as graphs over the model's own variables and data.

    Attributes
    ----------
    rv : TensorVariable
        The outcome's random variable.
    outcome : str
        The kind of outcome. A Categorical of ``[1 - p, p]`` is "binary".
    link : str
        Names F, the standard normal, t or logistic CDF. A softmax is "logit"; counts are "log".
    eta : TensorVariable
        The predictor: P(success) = F(eta), or the log of a count's mean. It broadcasts against
        the outcome's values, and for a softmax against ``(*batch, classes)``.
    cutpoints : TensorVariable or None
        For an ordered outcome, the vector with P(y <= k) = F(cutpoints[k] - eta).
    trials : TensorVariable or None
        For a binomial or multinomial outcome, the number of trials.
    dispersion : TensorVariable or None
        The t-link's nu or the negative binomial's alpha, a scalar.
    """

    rv: TensorVariable
    outcome: Outcome
    link: Link
    eta: TensorVariable
    cutpoints: TensorVariable | None = None
    trials: TensorVariable | None = None
    dispersion: TensorVariable | None = None


def read_likelihood(rv: TensorVariable, values: Values) -> Likelihood:
    """Prove from its graph which likelihood and link a variable has.

    Parameters
    ----------
    rv : TensorVariable
        An observed variable, or the unobserved part of an imputed one.
    values : mapping
        A value for each free variable of the model, used only to learn the number of levels.

    Raises
    ------
    UnsupportedModelError
        If the distribution or the link is not one that the package samples.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model():
    ...     alpha = pm.Normal("alpha")
    ...     y = pm.Bernoulli("y", p=1 / (1 + pm.math.exp(-alpha)), observed=1)
    >>> likelihood = read_likelihood(y, {alpha: 0.0})
    >>> likelihood.link, likelihood.eta is alpha
    ('logit', True)
    """
    op = rv.owner.op
    try:
        if type(op).__name__ == "MinibatchRandomVariable":
            raise Refusal("total_size rescales its likelihood", "Drop total_size and use all rows")
        if (reader := _READERS.get(type(op))) is None:
            raise Refusal(
                f"its distribution, {_distribution_name(rv)}, is not supported (the steps take a "
                "plain Bernoulli, Binomial, Categorical, OrderedProbit, OrderedLogistic, "
                "Multinomial, Poisson or NegativeBinomial)"
            )
        return reader(rv, values, *op.dist_params(rv.owner))
    except Refusal as refusal:
        raise UnsupportedModelError(f"Cannot augment '{rv.name}': {refusal}") from None
    except SampledLength as error:
        raise UnsupportedModelError(
            f"Cannot augment '{rv.name}': {quoted(error.culprits)} sets a length from which its "
            "levels are counted. Use pt.switch on arrays of a fixed length, or leave the model to "
            "PyMC's own steps."
        ) from None


def _distribution_name(rv: TensorVariable) -> str:
    if not isinstance(rv, TensorVariable):
        return "one of pymc.dims"
    name = type(rv.owner.op).__name__.removesuffix("RV").lstrip("_")
    if "Mixture" in name or "Hurdle" in name:
        return "a mixture (zero-inflated or hurdle, say)"
    return "a vector with some entries missing" if name == "PartialObserved" else name


def _scalar(form: Form | None, name: str, predictors: Predictors) -> TensorVariable | None:
    if form is None:
        return None
    if axes_of(form):
        raise Refusal(
            f"its {name} differs by row", f"Give each {name} an observed variable of its own"
        )
    return predictors.build(form, 0)


def _binomial(
    rv: TensorVariable, values: Values, trials: TensorVariable | None, p: TensorVariable
) -> Likelihood:
    predictors = Predictors(values)
    form = Links(predictors).form(Entries.whole(p))
    if (found := as_cdf(form)) is None:
        raise probability_refusal(form)
    return Likelihood(
        rv,
        "binary" if trials is None else "binomial",
        cast(Link, found.link),
        predictors.build(found.argument, p.ndim),
        trials=trials,
        dispersion=_scalar(found.nu, "nu", predictors),
    )


def _bernoulli(rv: TensorVariable, values: Values, p: TensorVariable) -> Likelihood:
    return _binomial(rv, values, None, p)


def _log_mean(form: Form, predictors: Predictors, ndim: int) -> TensorVariable:
    """Build the log of a mean, unless nothing in it came out of an exponential."""
    if all((atom := lone(m)) and atom.kind == "log" for m in form.terms if m):
        raise mean_refusal(form)
    return predictors.build(form, ndim)


def _poisson(rv: TensorVariable, values: Values, mu: TensorVariable) -> Likelihood:
    predictors = Predictors(values)
    log_mean = algebra.log(Links(predictors).form(Entries.whole(mu)))
    return Likelihood(rv, "poisson", "log", _log_mean(log_mean, predictors, mu.ndim))


def _negative_binomial(
    rv: TensorVariable, values: Values, n: TensorVariable, p: TensorVariable
) -> Likelihood:
    predictors = Predictors(values)
    links = Links(predictors)
    alpha = _scalar(predictors.form(Entries.whole(n)), "alpha", predictors)
    form = links.form(Entries.whole(p))
    if (found := as_cdf(form)) is None or found.link != "logit":
        raise mean_refusal(algebra.log(form))
    # The mean is n (1 - p) / p. PyMC 6 writes the log odds as log(n) - log(mu).
    log_mean = algebra.log(links.form(Entries.whole(n)))
    for monomial, c in found.argument.terms.items():
        if log := node_of(algebra.product(monomial), "Log"):
            log_mean -= algebra.log(links.form(log.operands()[0])).scaled(c)
        else:
            log_mean -= Form([(monomial, c)])
    eta = _log_mean(log_mean, predictors, p.ndim)
    return Likelihood(rv, "negative_binomial", "log", eta, dispersion=alpha)


def _categorical(
    rv: TensorVariable, values: Values, p: TensorVariable, outcome: Outcome = "categorical"
) -> Likelihood:
    if (levels := current_length(p, p.ndim - 1, values)) < 2:
        raise Refusal("it has one level only", "Put the levels along the last axis of p")
    predictors = Predictors(values, levels)
    if (eta := read_softmax(p, Links(predictors))) is not None:
        return Likelihood(rv, outcome, "logit", eta)

    links = Links(predictors, by_column=True)
    rows = tuple(map(Axis, range(p.ndim - 1)))
    columns = [links.level(Entries.of(p, (*rows, k))) for k in range(levels)]
    if (eta := read_softmax_columns(p, columns, links)) is not None:
        return Likelihood(rv, outcome, "logit", eta)

    cdfs = cumulative_cdfs(columns)
    if outcome == "categorical":
        return _ordered(rv, cdfs, predictors, p.ndim - 1)
    if levels == 2 and cdfs[0].link == "logit":
        return Likelihood(rv, outcome, "logit", stack_classes(p, [ZERO, -cdfs[0].argument], links))
    raise Refusal(
        "it counts ordered levels, as pm.OrderedMultinomial does",
        "Write one row per response with pm.OrderedLogistic or pm.OrderedProbit",
    )


def _ordered(rv: TensorVariable, cdfs: list[Cdf], predictors: Predictors, ndim: int) -> Likelihood:
    link, _, nu = cdfs[0]
    eta, cutpoints = split_edges([found.argument for found in cdfs], predictors, ndim)
    outcome: Outcome = "binary" if cutpoints is None else "ordered"
    dispersion = _scalar(nu, "nu", predictors)
    return Likelihood(rv, outcome, cast(Link, link), eta, cutpoints, dispersion=dispersion)


def _multinomial(
    rv: TensorVariable, values: Values, trials: TensorVariable, p: TensorVariable
) -> Likelihood:
    return replace(_categorical(rv, values, p, "multinomial"), trials=trials)


# By exact type: a subclass may have another logp.
_READERS: dict[type, Any] = {
    distributions.BernoulliRV: _bernoulli,
    distributions.BinomialRV: _binomial,
    distributions.PoissonRV: _poisson,
    distributions.NegBinomialRV: _negative_binomial,
    distributions.CategoricalRV: _categorical,
    distributions.MultinomialRV: _multinomial,
}
