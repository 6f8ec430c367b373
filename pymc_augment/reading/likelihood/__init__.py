"""Which likelihood and link an outcome has, and the graph of its predictor."""

from pymc_augment.reading.likelihood.distributions import Likelihood, read_likelihood

__all__ = ["Likelihood", "read_likelihood"]
