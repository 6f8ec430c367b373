"""Prove that a posterior has one mode, so that its chains may share a fit.

It has if the log density is concave: fixed scales, log-concave rows, and normal, Laplace or flat
priors. The interval between two cut-points is log-concave in them too (Pratt, 1981).
"""

from collections.abc import Sequence

from pymc.distributions.transforms import Ordered
from pytensor.graph.basic import Variable

from pymc_augment.blocks.regression.posterior.description import Description
from pymc_augment.gaussian.prior import STUDENT
from pymc_augment.reading.evaluate import kind
from pymc_augment.reading.graph import ModelGraph
from pymc_augment.reading.outcomes import CUTPOINTS, Likelihood
from pymc_augment.reading.priors.distributions import distribution


def has_one_mode(
    graph: ModelGraph,
    description: Description,
    likelihoods: Sequence[Likelihood],
    hypers: Sequence[Variable],
) -> bool:
    """Say whether the joint posterior of a part of a model is proven to have one mode."""
    pieces = [piece for likelihood in likelihoods for piece in likelihood.pieces]
    return (
        not description.follows
        and is_log_concave(description, likelihoods)
        and all(_are_plain_cutpoints(graph, rv, pieces) for rv in hypers)
    )


def is_log_concave(description: Description, likelihoods: Sequence[Likelihood]) -> bool:
    """Say whether the posterior of the coefficients is so, given all else."""
    pieces = (piece for likelihood in likelihoods for piece in likelihood.pieces)
    has_concave_rows = all(piece.is_log_concave and piece.link != "t" for piece in pieces)
    return has_concave_rows and not (description.prior.kind == STUDENT).any()


def _are_plain_cutpoints(graph: ModelGraph, rv: Variable, pieces: Sequence[Likelihood]) -> bool:
    """Say whether a variable has a fixed normal or flat prior, and serves as cut-points alone."""
    transform = graph.transforms[rv]
    if distribution(rv) not in ("NormalRV", "FlatRV") or graph.depends(graph.terms[rv]) - {rv}:
        return False
    if transform is not None and type(transform) is not Ordered:
        return False
    allowed = {rv}
    for piece in pieces:
        if _unscaled(graph, piece.shapes.get(CUTPOINTS)) is rv:
            if rv in graph.depends(*piece.etas):
                return False
            allowed.add(piece.rv)
    return all(owner in allowed for owner, term in graph.terms.items() if rv in graph.depends(term))


def _unscaled(graph: ModelGraph, variable: Variable | None) -> Variable | None:
    """Look through a product with data, or a division by it."""
    while variable is not None and variable not in graph.definitions and variable.owner:
        name, inputs = kind(variable.owner), variable.owner.inputs
        sampled = [operand for operand in inputs if graph.depends(operand)]
        is_linear = name == "Mul" or (name == "TrueDiv" and sampled == [inputs[0]])
        if len(sampled) != 1 or not is_linear:
            break
        [variable] = sampled
    return variable
