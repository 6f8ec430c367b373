"""Every family: its step, the rule that reads and checks its outcome, and its link."""

from collections.abc import Callable

import numpy as np

from pymc_augment.errors import UnsupportedModelError
from pymc_augment.families import laws
from pymc_augment.families.base import Family
from pymc_augment.families.continuous import Continuous, Measured
from pymc_augment.families.intervals import IntervalLogistic, IntervalProbit
from pymc_augment.families.log_gamma import AFTER, BEFORE, FirstEvent, GammaLog
from pymc_augment.families.logistic import BinaryLogistic, OrderedLogistic
from pymc_augment.families.poisson import MAX_INTERARRIVAL_COUNT, InterarrivalPoisson, PoissonLog
from pymc_augment.families.polya_gamma import BinomialLogit, NegativeBinomialLog
from pymc_augment.families.probit import BinaryProbit, OrderedProbit
from pymc_augment.families.student import BinaryStudent, OrderedStudent
from pymc_augment.families.zeros import Inflated, Positive
from pymc_augment.ordinal.model.offsets import Cumulative
from pymc_augment.reading.likelihood import zeros
from pymc_augment.reading.likelihood.binomial import Binary, Binomial
from pymc_augment.reading.likelihood.continuous import Gamma, Heteroscedastic, Located, Weibull
from pymc_augment.reading.likelihood.counts import NegativeBinomial, Poisson
from pymc_augment.reading.likelihood.ordered import Ordered
from pymc_augment.reading.likelihood.softmax import Categorical, Multinomial
from pymc_augment.reading.outcomes import FamilyTable, Likelihood, Observed

Maker = Callable[[Observed], Family]


def _binomial(data: Observed) -> Family:
    return BinomialLogit(data.y, data.givens.get("trials", 1))


def _negative_binomial(data: Observed) -> Family:
    return NegativeBinomialLog(data.y, data.shape)


def _inflated(rule: type[Likelihood], counts: Maker) -> FamilyTable:
    return {
        (rule, "logit"): lambda data: Inflated(counts(data), "logit"),
        (rule, "probit"): lambda data: Inflated(counts(data), "probit"),
    }


def _with_errors(law: type[Continuous]) -> Maker:
    def make(data: Observed) -> Family:
        by_row = data.by_row
        return law(
            Measured(data.y, by_row["side"], by_row["known"], by_row.get("which")), data.shape
        )

    return make


def _before_one(success: int, failure: int) -> Maker:
    return lambda data: FirstEvent(np.where(data.y, success, failure), 0.0, data.shape)


# A hurdle goes to the step of its other part, so each of those has the gate's families.
_GATES: FamilyTable = {
    (zeros.Gate, "logit"): _binomial,
    (zeros.Gate, "probit"): lambda data: BinaryProbit(data.y),
}
_LAWS: dict[str, type[Continuous]] = {
    "normal": laws.Normal,
    "t": laws.Student,
    "Laplace": laws.Laplace,
}

# A refusal names the first step here that takes a likelihood.
TABLES: dict[str, FamilyTable] = {
    "AlbertChibStep": {
        (Binary, "probit"): lambda data: BinaryProbit(data.y),
        (Binary, "t"): lambda data: BinaryStudent(data.y, data.givens["nu"]),
        (Ordered, "probit"): lambda data: OrderedProbit(data.y, data.shape),
        (Cumulative, "probit"): lambda data: IntervalProbit(data.shape),
        (Ordered, "t"): lambda data: OrderedStudent(data.y, data.shape, data.givens["nu"]),
    },
    "PolyaGammaStep": {
        (Binary, "logit"): _binomial,
        (Binomial, "logit"): _binomial,
        (Categorical, "logit"): _binomial,
        (Multinomial, "logit"): _binomial,
        (NegativeBinomial, "log"): _negative_binomial,
        (zeros.PositiveNegativeBinomial, "log"): lambda data: Positive(_negative_binomial(data)),
        **_inflated(zeros.InflatedBinomial, _binomial),
        **_inflated(zeros.InflatedNegativeBinomial, _negative_binomial),
        **_GATES,
    },
    "HolmesHeldStep": {
        (Binary, "logit"): lambda data: BinaryLogistic(data.y),
        (Categorical, "logit"): lambda data: BinaryLogistic(data.y),
        (Ordered, "logit"): lambda data: OrderedLogistic(data.y, data.shape),
        (Cumulative, "logit"): lambda data: IntervalLogistic(data.shape),
    },
    "AuxiliaryMixtureStep": {
        (Poisson, "log"): lambda data: PoissonLog(data.y),
        (Weibull, "log"): lambda data: FirstEvent(data.by_row["side"], data.y, data.shape),
        (Gamma, "log"): lambda data: GammaLog(data.y, data.shape),
        (Binary, "cloglog"): _before_one(BEFORE, AFTER),
        (Binary, "log-log"): _before_one(AFTER, BEFORE),
        (zeros.PositivePoisson, "log"): lambda data: Positive(PoissonLog(data.y)),
        **_inflated(zeros.InflatedPoisson, lambda data: PoissonLog(data.y)),
        **_GATES,
    },
    "ScaleMixtureStep": {
        **{
            (rule, name): _with_errors(law)
            for rule in (Located, Heteroscedastic)
            for name, law in _LAWS.items()
        },
        **_GATES,
    },
}


def _interarrival(data: Observed) -> InterarrivalPoisson:
    if (total := int(data.y.sum())) > MAX_INTERARRIVAL_COUNT:
        raise UnsupportedModelError(
            f"Cannot augment '{data.name}': scheme='interarrival' needs a latent for each of its "
            f"{total:,} events, and the limit is {MAX_INTERARRIVAL_COUNT:,}. Use the default, "
            "scheme='last_arrival', which needs two a row."
        )
    return InterarrivalPoisson(data.y)


SCHEMES: dict[str, FamilyTable] = {
    "last_arrival": TABLES["AuxiliaryMixtureStep"],
    "interarrival": {**TABLES["AuxiliaryMixtureStep"], (Poisson, "log"): _interarrival},
}
"""The table for each ``scheme`` of `AuxiliaryMixtureStep`."""
