"""From what a user says of each term or column, by name, to the structures' weights."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from pymc_augment.compiling import Array
from pymc_augment.ordinal.jump.structures import EXCLUDED, NPO, PO, StructurePrior
from pymc_augment.ordinal.model.design import Design

Probabilities: TypeAlias = Sequence[float] | Mapping[Any, Sequence[float]] | None

_CHOICES = {
    "po": (False, True, False),
    "npo": (False, False, True),
    "switch": (False, True, True),
    "select": (True, True, True),
}


def read_structures(
    name: str, design: Design, structure: Any, probabilities: Probabilities, levels: int
) -> StructurePrior:
    """Turn the user's choices into weights."""
    terms, term_of, needs = design.terms, design.term_of, design.needs
    choices = by_name("structure", structure, terms, each="term")
    given = {} if probabilities is None else by_name("structure_prior", probabilities, terms)
    weights = np.array([_weights(term, choices[term], given.get(term)) for term in terms])
    stated = np.array([term in given for term in terms])
    if levels == 2:
        if weights[:, NPO].any():
            message = "has two levels, so PO and NPO are one model, which is reported as PO."
            warnings.warn(f"{name!r} {message}", stacklevel=3)
        merged = weights[:, PO:].sum(axis=1)
        weights[:, PO], weights[:, NPO] = np.where(stated, merged, 1.0), 0.0
    weights[needs[weights[:, EXCLUDED] == 0].any(axis=0), EXCLUDED] = 0.0

    # A stated probability is the whole term's, however many columns it has.
    sizes = np.bincount(term_of)
    included = weights[:, PO:].sum(axis=1)
    weights[:, EXCLUDED] **= 1 / sizes
    weights[:, PO:] *= np.where(stated, included ** (1 / sizes - 1), 1.0)[:, None]

    first = np.searchsorted(term_of, np.arange(len(terms)))
    others = np.flatnonzero(first[term_of] != np.arange(len(term_of)))
    ties = np.column_stack([others, first[term_of[others]]])
    requires = np.vstack([first[np.argwhere(needs)], ties, ties[:, ::-1]]).astype(np.int64)
    with np.errstate(divide="ignore"):
        return StructurePrior(np.log(weights[term_of]), term_of, requires)


def by_name(argument: str, value: Any, names: Sequence[str], each: str = "") -> dict[str, Any]:
    """Return a mapping's entries by name, or one value for all names. A key may be a position.

    ``each`` says what the names are, if none may be left out.
    """
    if not isinstance(value, Mapping):
        return dict.fromkeys(names, value)
    given = {}
    for key, entry in value.items():
        name = str(key) if str(key) in names else dict(enumerate(names)).get(key)
        if name is None:
            known = list(names)
            raise ValueError(f"{argument} names {key!r}, which is not in the model. Use {known}.")
        given[name] = entry
    if each and (missing := [name for name in names if name not in given]):
        raise ValueError(f"{argument} says nothing of {missing}. Give every {each} its own.")
    return given


def _weights(term: str, choice: Any, probabilities: Any) -> Array:
    if not isinstance(choice, str) or choice not in _CHOICES:
        raise ValueError(f"The structure of {term!r} is {choice!r}. Use one of {list(_CHOICES)}.")
    allowed = np.array(_CHOICES[choice], dtype=float)
    if probabilities is None:
        return allowed
    stated = np.asarray(probabilities, dtype=float)
    if stated.shape != (3,) or not (stated >= 0).all() or not abs(stated.sum() - 1) < 1e-6:
        raise ValueError(
            f"structure_prior is {probabilities!r} for {term!r}. Give the probabilities of "
            "exclusion, PO and NPO, which add up to one."
        )
    if not (allowed * stated)[PO:].any():
        raise ValueError(
            f"structure_prior never includes {term!r} under structure {choice!r}. "
            "Give PO or NPO some probability, or drop the term."
        )
    return allowed * stated
