"""Binary and binomial outcomes, with P(success) = F(eta)."""

from typing import ClassVar

import numpy as np
from pytensor.tensor.random.basic import BernoulliRV, BinomialRV
from pytensor.tensor.variable import TensorVariable

from pymc_augment.compiling import Array
from pymc_augment.reading.affine.interpreter import Interpreter
from pymc_augment.reading.graph import Unreadable
from pymc_augment.reading.lasting import is_whole
from pymc_augment.reading.likelihood.algebra import ONE, Cdf, Form, as_cdf, log, number, single
from pymc_augment.reading.likelihood.distributions import Values, reads, scalars
from pymc_augment.reading.likelihood.entries import Entries
from pymc_augment.reading.likelihood.links import Links
from pymc_augment.reading.likelihood.predictors import Predictors
from pymc_augment.reading.likelihood.refusals import probability_refusal
from pymc_augment.reading.limits import MOST_EXPANDED_ROWS
from pymc_augment.reading.outcomes import Likelihood, Observations, Observed


class Thresholded(Likelihood):
    """A row says which interval one latent fell in. A t link is given its ``nu``."""

    is_log_concave = True

    def observe(self, rows: Observations, data: Observed) -> list[Observed]:
        _check_nu(self, data)
        y = self.labels(data.y, max(data.shape.shape[-1], 1) + 1)
        return [data._replace(y=y if rows.source is None else y[rows.source])]


class Binary(Thresholded):
    """A Bernoulli, or a Categorical of ``[1 - p, p]``."""

    outcome = "binary"


class Binomial(Likelihood):
    """Successes out of the given ``trials``."""

    outcome = "binomial"
    is_log_concave = True
    each_trial: ClassVar[type[Likelihood] | None] = Binary

    def choose_rows(self, rows: Observations, reader: Interpreter) -> Array | None:
        if not is_whole(reader.graph, reader.values, self.givens["trials"]):
            raise Unreadable(
                rows.owned, f"the number of trials of '{rows.name}' is not always a whole number"
            )
        if not rows.expanded:
            return None
        trials = rows.flat(reader.values[self.givens["trials"]])
        if rows.formula.names or trials.sum() > MOST_EXPANDED_ROWS:
            raise Unreadable(
                rows.owned,
                f"'{rows.name}' needs a latent for each of its trials, and they are sampled, "
                f"missing or more than {MOST_EXPANDED_ROWS:,}; a logit with PolyaGammaStep "
                "does not",
            )
        return np.repeat(np.arange(trials.size), np.maximum(trials, 0).astype(int))

    def observe(self, rows: Observations, data: Observed) -> list[Observed]:
        _check_nu(self, data)
        trials = rows.flat(data.givens["trials"]).astype(np.int64)
        if rows.formula.names:
            # The model's own start may have too few trials, and ``initvals`` mend that. The guard
            # refuses a chain that really starts there.
            trials = np.maximum(trials, data.y.ravel().astype(np.int64))
        y = self.counts(data.y, trials)
        if rows.source is None:
            return [data._replace(y=y, givens={**data.givens, "trials": trials})]
        within = np.arange(rows.source.size) - (np.cumsum(trials) - trials)[rows.source]
        return [data._replace(y=(within < y[rows.source]).astype(np.int64))]


def _check_nu(likelihood: Likelihood, data: Observed) -> None:
    if not (nu := float(data.givens.get("nu", np.inf))) > 0:
        raise likelihood.error(f"its link has nu = {nu}", "Give it a positive nu")


def _extreme_value(form: Form, links: Links) -> Cdf | None:
    """Return ``x`` with its link, if a probability is ``exp(-exp(x))`` or one less that."""
    for link, survival in (("cloglog", ONE - form), ("log-log", form)):
        if (atom := survival.atom) and atom.kind == "exp" and len(atom.argument.terms) == 1:
            monomial, coefficient = atom.argument.as_term()
            hazard = number(-coefficient)
            for factor, power in monomial:
                hazard *= (
                    links.form(factor.argument) if factor.kind == "leaf" else single(factor)
                ) ** power
            if len(hazard.terms) == 1 and hazard.has("exp"):
                return Cdf(link, log(hazard), None)
    return None


@reads(BernoulliRV, "Bernoulli")
@reads(BinomialRV, "Binomial")
def _read(rv: TensorVariable, values: Values, *parameters: TensorVariable) -> Likelihood:
    (*trials, p), predictors = parameters, Predictors(values)
    links = Links(predictors)
    form = links.form(Entries.whole(p))
    if (found := as_cdf(form) or _extreme_value(form, links)) is None:
        raise probability_refusal(form, values)
    etas, givens = (predictors.build(found.argument, p.ndim),), scalars(predictors, nu=found.nu)
    if trials:
        return Binomial(rv, found.link, etas, givens={"trials": trials[0], **givens})
    return Binary(rv, found.link, etas, givens=givens)
