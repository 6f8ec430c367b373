"""Guess how to exchange two components' parameters, from which of them each state's terms hold.

A wrong guess is harmless: any linear map that is its own inverse makes a valid proposal.
"""

from itertools import combinations, compress

import numpy as np
from pytensor.graph.basic import Variable
from scipy import sparse

from pymc_augment.blocks.discrete.forest import Labels
from pymc_augment.blocks.summed.summation import Summation
from pymc_augment.compiling import Array
from pymc_augment.reading.priors.distributions import distribution
from pymc_augment.reading.summing import Reading

_MOST_FOR_ALL_PAIRS, _MOST_STATES = 8, 100
_SAME = 1e-11  # Relative to a log density.


def sorted_swaps(
    reading: Reading, summation: Summation
) -> tuple[list[sparse.csr_array], list[sparse.csr_array]]:
    """Return the matrices on the position that leave the density as it is, and the others.

    The summation must be at a point that has a density, and nothing special about it.
    """
    here, every = summation.point.position.copy(), _swaps(reading, summation)
    points = np.array([here, *(swap @ here for swap in every)])
    first, *others = summation.at(points, with_gradients=False)[0]
    is_even = np.abs(np.subtract(others, first)) <= _SAME * (1 + abs(first))
    return list(compress(every, is_even)), list(compress(every, ~is_even))


def _swaps(reading: Reading, summation: Summation) -> list[sparse.csr_array]:
    found = []
    for owner, (labels, states) in reading.groups.items():
        if labels.size < 2 or not 1 < len(states) <= _MOST_STATES:
            continue
        by_singles, by_pairs = _used(summation, labels.ravel(), len(states))
        is_used = by_singles | by_pairs
        is_own = is_used & (is_used.sum(axis=0) == 1)
        for j, k in combinations(range(len(states)), 2):
            is_tried = len(states) <= _MOST_FOR_ALL_PAIRS or k == j + 1
            if is_tried and 0 < is_own[j].sum() == is_own[k].sum():
                order = np.arange(is_used.shape[1])
                order[is_own[j]], order[is_own[k]] = order[is_own[k]], order[is_own[j]]
                are_chances = is_used.any(axis=0) & ~(is_own & by_singles).any(axis=0)
                matrix = _of_chances(reading, owner, are_chances, len(states), (j, k))[order]
                if abs(matrix @ matrix - sparse.eye_array(order.size)).max() < 1e-12:
                    found.append(matrix)
    return found


def _used(summation: Summation, labels: Array, states: int) -> Array:
    """Return states x entries of whether a label's own terms hold it, and whether its links do."""
    hidden, passes, rng = summation.hidden, summation.passes, np.random.default_rng(0)
    assert isinstance(hidden, Labels)
    forest, saved = hidden.forest, passes.weights.copy()
    kinds = np.unique(forest.kind[labels])
    parents = np.where(forest.parent >= 0, forest.node[forest.parent], -1)
    links = np.unique(forest.link[np.isin(parents, labels)])
    singles, pairs = hidden.split(passes.weights)
    found = np.zeros((2, states, summation.point.position.size), bool)
    passes.forwards()
    for number, state in np.ndindex(2, states):
        passes.weights[:] = 0.0
        if number == 0:
            singles[state, kinds] = rng.uniform(1, 2, kinds.size)
        else:
            pairs[links, state] = rng.uniform(1, 2, (links.size, forest.states))
        passes.backwards()
        found[number, state] = summation.point.gradient != 0
    passes.weights[:] = saved
    return found


def _of_chances(
    reading: Reading, owner: Variable, are_chances: Array, states: int, pair: tuple[int, int]
) -> sparse.csr_array:
    """Return a matrix that exchanges two states in the parameters of the states' probabilities."""
    graph, blocks, start = reading.graph, [], 0
    if owner in graph.values:  # What no other likelihood holds can only set those probabilities.
        elsewhere = [t for o, t in graph.terms.items() if o is not owner and o not in graph.values]
    else:  # A mixture's weights come before its components.
        inputs = [each for each in owner.owner.inputs if graph.depends(each) & set(graph.free)]
        elsewhere = inputs[1:]
    for rv in reading.parameters:
        shape = np.shape(reading.point[graph.values[rv].name])
        size = int(np.prod(shape))
        block, is_shared = sparse.eye_array(size), are_chances[start : start + size].all()
        if is_shared and distribution(rv) == "DirichletRV" and shape[-1] == states - 1:
            # PyMC's coordinates are the first logs, less the mean of all.
            order = np.arange(states)
            order[list(pair)] = pair[::-1]
            logs = np.vstack([np.eye(states - 1), -np.ones(states - 1)])
            block = sparse.kron(sparse.eye_array(size // shape[-1]), logs[order[:-1]])
        elif is_shared and states == 2 and rv not in graph.depends(*elsewhere):
            block = -block  # Log odds.
        blocks.append(block)
        start += size
    return sparse.csr_array(sparse.block_diag(blocks))
