"""Poisson and negative binomial counts, with mean ``exp(eta)``."""

import numpy as np
from pytensor.tensor.random.basic import NegBinomialRV, PoissonRV
from pytensor.tensor.variable import TensorVariable

from pymc_augment.compiling import Array
from pymc_augment.families.base import Family
from pymc_augment.reading.affine.interpreter import Interpreter
from pymc_augment.reading.likelihood import algebra
from pymc_augment.reading.likelihood.algebra import Form, as_cdf, lone
from pymc_augment.reading.likelihood.distributions import Values, reads, scalars
from pymc_augment.reading.likelihood.entries import Entries
from pymc_augment.reading.likelihood.links import Links, node_of
from pymc_augment.reading.likelihood.predictors import Predictors
from pymc_augment.reading.likelihood.refusals import mean_refusal
from pymc_augment.reading.outcomes import Likelihood, Observations, Observed


class _Counts(Likelihood):
    """Observations of zero exposure say nothing, and are dropped."""

    linked = "the mean"
    is_log_concave = True

    def choose_rows(self, rows: Observations, reader: Interpreter) -> Array | None:
        unexposed = np.isneginf(rows.flat(reader.values[self.etas[0]]))
        if (impossible := unexposed & (np.ravel(reader.values[self.rv]) > 0)).any():
            raise self.error(
                f"row {impossible.argmax()} has a positive count but zero exposure",
                "Correct the exposure, or drop the row",
            )
        return np.flatnonzero(~unexposed) if unexposed.any() else None

    def observe(self, rows: Observations, data: Observed) -> list[Observed]:
        y = self.counts(data.y)
        return [data._replace(y=y if rows.source is None else y[rows.source])]


class Poisson(_Counts):
    """Counts with no other parameter."""

    outcome = "poisson"
    via_probability = False


class NegativeBinomial(_Counts):
    """Counts with one shape, ``alpha``."""

    outcome = "negative binomial"

    def magnitudes(self, family: Family, shape: Array) -> Array:
        return super().magnitudes(family, shape) + shape


def log_link(form: Form, predictors: Predictors, ndim: int) -> TensorVariable:
    """Build the log of a mean, unless nothing in it came out of an exponential."""
    if all((atom := lone(m)) and atom.kind == "log" for m in form.terms if m):
        raise mean_refusal(form)
    return predictors.build(form, ndim)


@reads(PoissonRV, "Poisson")
def _poisson(rv: TensorVariable, values: Values, mu: TensorVariable) -> Likelihood:
    predictors = Predictors(values)
    log_mean = algebra.log(Links(predictors).form(Entries.whole(mu)))
    return Poisson(rv, "log", (log_link(log_mean, predictors, mu.ndim),))


@reads(NegBinomialRV, "NegativeBinomial")
def _negative_binomial(
    rv: TensorVariable, values: Values, n: TensorVariable, p: TensorVariable
) -> Likelihood:
    predictors = Predictors(values)
    links = Links(predictors)
    shapes = scalars(predictors, alpha=predictors.form(Entries.whole(n)))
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
    eta = log_link(log_mean, predictors, p.ndim)
    return NegativeBinomial(rv, "log", (eta,), shapes)
