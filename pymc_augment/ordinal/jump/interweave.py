"""Trades cut-points and between-subject coefficients against subject effects.

Given the effects, the data pin those parameters down far more tightly than their posterior does, so
they and their structures would crawl. These moves hold every row's predictor fixed instead. The
likelihood then drops out, and what is left is a small normal regression of the effects on the
columns that are constant within subjects (interweaving; Yu and Meng, 2011).

1. Redraw those columns' first increments from that regression, and correct for the exact prior.
2. Do so again for each of their terms, which meanwhile enters as PO or leaves.
"""

import numpy as np
from numpy.random import Generator

from pymc_augment.compiling import Array
from pymc_augment.ordinal.jump.chain import Chain
from pymc_augment.ordinal.jump.prior import LOG_ROOT_TWO_PI, log_prior
from pymc_augment.ordinal.jump.proposals import ADD_DROP, ATTEMPT
from pymc_augment.ordinal.jump.structures import EXCLUDED, NPO, PO


def between_subjects(design: Array, subject: Array, count: int) -> tuple[Array, Array]:
    """Return which columns are constant within subjects, and their values by subject."""
    by_subject = np.zeros((len(design), count))
    by_subject[:, subject] = design
    columns = np.flatnonzero((by_subject[:, subject] == design).all(axis=1))
    return columns, by_subject[columns]


def interweave(
    chain: Chain, sds: Array, columns: Array, design: Array, residuals: Array, rng: Generator
) -> Array:
    """Move the state in place, and return the change that the residuals must make with it.

    ``residuals`` are the subject effects, standardised by their prior. ``design`` has the
    between-subject ``columns`` in the same units. ``sds`` shape only the proposal.
    """
    structure, increments = chain.state
    start = increments[columns, 0]
    gram = np.einsum("ig,jg->ij", design, design)
    score = np.einsum("ij,j->i", gram, start) - np.einsum("ig,g->i", design, residuals)
    # A first increment moves all its column's coefficients, whose differences stay as they are.
    shared = np.where(structure[columns] == NPO, increments.shape[1], 1)
    rises = (np.cumsum(increments[columns], axis=1) - start[:, None]).sum(axis=1)
    precision = gram + np.diag(shared / sds[columns, 0] ** 2)
    linear = score - rises / sds[columns, 0] ** 2

    def weigh(kinds: Array, values: Array, drawing: bool) -> float:
        """Return log target less log proposal, after drawing the included increments if asked."""
        inside = np.flatnonzero(kinds[columns] != EXCLUDED)
        block = precision[np.ix_(inside, inside)]
        # The ridge keeps collinear columns factorable however small the effects' scale.
        upper = np.linalg.cholesky(block + 1e-12 * np.diag(block.diagonal())).T
        shift = np.linalg.solve(upper.T, linear[inside])
        if drawing:
            values[columns, 0] = 0.0
            values[columns[inside], 0] = np.linalg.solve(upper, shift + rng.normal(size=len(shift)))
        first = values[columns, 0]
        deviates = upper @ first[inside] - shift
        proposal = (np.log(upper.diagonal()) - deviates**2 / 2 - LOG_ROOT_TWO_PI).sum()
        moved = residuals + np.einsum("i,ig->g", first - start, design)
        return log_prior(chain.prior, kinds, values) - (moved**2).sum() / 2 - proposal

    terms = [np.arange(first, last + 1) for kind, first, last in chain.jumps if kind == ADD_DROP]
    terms = [term for term in terms if set(term) <= set(columns) and rng.random() < ATTEMPT]
    weight = weigh(structure, increments, drawing=False)
    for term in [columns[:0], *terms]:
        if (structure[term] == NPO).any():
            continue
        kinds, values = structure.copy(), increments.copy()
        kinds[term] = PO - structure[term]
        new_weight = weigh(kinds, values, drawing=True)
        if -rng.standard_exponential() < new_weight - weight:
            weight, structure[:], increments[:] = new_weight, kinds, values
    return np.einsum("i,ig->g", increments[columns, 0] - start, design)
