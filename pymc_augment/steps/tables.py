"""Every family: its step, the rule that reads and checks its outcome, and its link."""

from pymc_augment.errors import UnsupportedModelError
from pymc_augment.families.intervals import IntervalLogistic, IntervalProbit
from pymc_augment.families.logistic import BinaryLogistic, OrderedLogistic
from pymc_augment.families.poisson import MAX_INTERARRIVAL_COUNT, InterarrivalPoisson, PoissonLog
from pymc_augment.families.polya_gamma import BinomialLogit, NegativeBinomialLog
from pymc_augment.families.probit import BinaryProbit, OrderedProbit
from pymc_augment.families.student import BinaryStudent, OrderedStudent
from pymc_augment.ordinal.model.offsets import Cumulative
from pymc_augment.reading.likelihood.binomial import Binary, Binomial
from pymc_augment.reading.likelihood.counts import NegativeBinomial, Poisson
from pymc_augment.reading.likelihood.ordered import Ordered
from pymc_augment.reading.likelihood.softmax import Categorical, Multinomial
from pymc_augment.reading.outcomes import FamilyTable, Observed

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
        (Binary, "logit"): lambda data: BinomialLogit(data.y, 1),
        (Binomial, "logit"): lambda data: BinomialLogit(data.y, data.givens["trials"]),
        (Categorical, "logit"): lambda data: BinomialLogit(data.y, 1),
        (Multinomial, "logit"): lambda data: BinomialLogit(data.y, data.givens["trials"]),
        (NegativeBinomial, "log"): lambda data: NegativeBinomialLog(data.y, data.shape),
    },
    "HolmesHeldStep": {
        (Binary, "logit"): lambda data: BinaryLogistic(data.y),
        (Categorical, "logit"): lambda data: BinaryLogistic(data.y),
        (Ordered, "logit"): lambda data: OrderedLogistic(data.y, data.shape),
        (Cumulative, "logit"): lambda data: IntervalLogistic(data.shape),
    },
    "AuxiliaryMixtureStep": {(Poisson, "log"): lambda data: PoissonLog(data.y)},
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
