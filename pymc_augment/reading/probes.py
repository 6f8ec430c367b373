"""Other values of the other steps' variables, at which to check what was read."""

from collections.abc import Iterator, Sequence

import numpy as np
from pytensor.graph.basic import Variable

from pymc_augment.compiling import Array
from pymc_augment.reading.dependence import is_discrete
from pymc_augment.reading.evaluate import EVALUATION_ERRORS
from pymc_augment.reading.graph import ModelGraph, Point


def other_points(graph: ModelGraph, point: Point, others: Sequence[Variable]) -> Iterator[Point]:
    """Yield points that the model allows, with ``others`` all raised, all lowered, and scattered.

    The points are the same every time, and take nothing from a chain's random numbers.
    """
    rng = np.random.default_rng(0)
    for direction in (1, -1, 0) if others else ():
        moves = {rv: _moved(graph, point, rv, direction, rng) for rv in others}
        found = point | {graph.values[rv].name: value for rv, value in moves.items()}
        if not _is_possible(graph, found, others):
            found = point
            for rv, value in moves.items() if len(others) > 1 else ():
                if _is_possible(graph, tried := found | {graph.values[rv].name: value}, [rv]):
                    found = tried
        if found is not point:
            yield found


def _moved(
    graph: ModelGraph, point: Point, rv: Variable, direction: int, rng: np.random.Generator
) -> Array:
    """Move a variable's entries, but for those that the model would call impossible."""
    old = np.asarray(point[name := graph.values[rv].name])
    signs = direction or rng.choice([-1, 1], old.shape)
    if is_discrete(rv):
        sizes = 1 if direction else 1 + np.abs(old) // 2
    else:
        sizes = rng.uniform(0.2, 0.5 if direction else 1.0, old.shape)
    new = np.asarray(old + signs * sizes, old.dtype)
    # A discrete variable with an entry for each row may be ruled out by some rows and not others.
    owners = _reached(graph, [rv]) if is_discrete(rv) and old.size > 1 else [rv]
    for term in _terms(graph, point | {name: new}, owners):
        if np.shape(term) == old.shape and np.isfinite(term).any():
            new = np.where(np.isfinite(term), new, old)
    return new


def _reached(graph: ModelGraph, moved: Sequence[Variable]) -> list[Variable]:
    return [owner for owner, term in graph.terms.items() if graph.depends(term) & set(moved)]


def _is_possible(graph: ModelGraph, point: Point, moved: Sequence[Variable]) -> bool:
    return all(np.isfinite(term).all() for term in _terms(graph, point, _reached(graph, moved)))


def _terms(graph: ModelGraph, point: Point, owners: Sequence[Variable]) -> list[Array]:
    try:
        return graph.log_densities(point, owners)
    except EVALUATION_ERRORS:  # Such as a negative length, or an index out of range.
        return [np.array(np.nan)]
