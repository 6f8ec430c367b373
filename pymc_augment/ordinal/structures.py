"""Which structures a regression may take, and their prior probabilities."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy.special import expit, logsumexp

from pymc_augment.compiling import Array

EXCLUDED, PO, NPO = 0, 1, 2
STRUCTURE_NAMES = ("excluded", "po", "npo")

Probabilities: TypeAlias = Sequence[float] | Mapping[Any, Sequence[float]] | None

_CHOICES = {
    "po": (False, True, False),
    "npo": (False, False, True),
    "switch": (False, True, True),
    "select": (True, True, True),
}
_MOST_ENUMERATED = 16


@dataclass(frozen=True)
class StructurePrior:
    """A weight for each column's structure, on the structures that are admissible.

    A structure is admissible when, in each pair of ``requires``, the first column is excluded or
    the second is not. The columns of a factor require one another.
    """

    log_weights: Array  # Columns by structures.
    term_of: Array
    requires: Array

    @property
    def allowed(self) -> Array:
        """Whether each column may take each structure."""
        return np.isfinite(self.log_weights)

    @property
    def is_free(self) -> bool:
        """Whether there is more than one structure."""
        return bool((self.allowed.sum(axis=1) > 1).any())

    @property
    def start(self) -> Array:
        """An admissible structure: PO wherever that is allowed."""
        return np.where(self.allowed[:, PO], PO, NPO)

    def slots(self, thresholds: int) -> Array:
        """Return which of the columns-by-thresholds coefficients some structure uses."""
        return self.allowed[:, [NPO]] | (np.arange(thresholds) == 0)

    def log_normaliser(self) -> float:
        """Return the log of the weights' total, summing over the terms that others require.

        With more than 16 of those the sum is too long, and the constant is left out.
        """
        out, inside, needs = self._terms()
        parents = np.flatnonzero(needs.any(axis=0) & np.isfinite(out))
        if len(parents) > _MOST_ENUMERATED:
            return 0.0
        absent = (np.arange(2 ** len(parents))[:, None] >> np.arange(len(parents))) & 1 == 1
        total = np.zeros(len(absent))
        for term in range(len(out)):
            if_in = np.where(absent[:, needs[term, parents]].any(axis=1), -np.inf, inside[term])
            if term in parents:
                total += np.where(absent[:, np.searchsorted(parents, term)], out[term], if_in)
            else:
                total += np.logaddexp(out[term], if_in)
        return float(logsumexp(total))

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw a structure exactly, by coupling Gibbs chains from the past.

        Rejection would take too long with many interactions. Including a term never makes another
        less likely, so the chains from the emptiest and fullest models enclose all others.
        """
        out, inside, needs = self._terms()
        chance = expit(inside - out)
        wishes = np.empty((0, len(out)), dtype=bool)
        while True:
            wishes = np.vstack([rng.random((len(wishes) + 1, len(out))) < chance, wishes])
            included = np.array([np.isinf(out), np.ones(len(out), dtype=bool)])
            for sweep in wishes:
                for term, wish in enumerate(sweep):
                    needed = included[:, needs[:, term]].any(axis=1)
                    included[:, term] = needed | (wish & included[:, needs[term]].all(axis=1))
            if (included[0] == included[1]).all():
                break
        npo_chance = expit(self.log_weights[:, NPO] - self.log_weights[:, PO])
        kinds = np.where(rng.random(len(npo_chance)) < npo_chance, NPO, PO)
        return np.where(included[0, self.term_of], kinds, EXCLUDED)

    def _terms(self) -> tuple[Array, Array, Array]:
        """Return each term's log weight when out and when in, and which terms it needs."""
        out = np.bincount(self.term_of, self.log_weights[:, EXCLUDED])
        inside = np.bincount(self.term_of, np.logaddexp(*self.log_weights[:, PO:].T))
        needs = np.zeros((len(out), len(out)), dtype=bool)
        needs[tuple(self.term_of[self.requires].T)] = True
        np.fill_diagonal(needs, False)
        return out, inside, needs


def read_structures(
    terms: Sequence[str],
    term_of: Array,
    needs: Array,
    structure: str | Mapping[Any, str],
    probabilities: Probabilities,
    binary: bool,
) -> StructurePrior:
    """Turn the user's choices into weights. ``needs[t, s]`` says that term t needs term s."""
    choices = _by_term(terms, structure, "structure")
    missing = [term for term in terms if term not in choices]
    if missing:
        raise ValueError(f"structure says nothing of {missing}. Give every term its own.")
    given = {} if probabilities is None else _by_term(terms, probabilities, "structure_prior")
    weights = np.array([_weights(term, choices[term], given.get(term)) for term in terms])
    stated = np.array([term in given for term in terms])
    if binary:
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


def _by_term(terms: Sequence[str], value: Any, argument: str) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        return dict.fromkeys(terms, value)
    return {find_name(terms, key, argument): entry for key, entry in value.items()}


def find_name(names: Sequence[str], key: Any, argument: str) -> str:
    """Return the name that a mapping's key stands for: itself, or a position."""
    if str(key) in names:
        return str(key)
    if isinstance(key, int | np.integer) and 0 <= key < len(names):
        return names[int(key)]
    raise ValueError(f"{argument} names {key!r}, which is not in the model. Use {list(names)}.")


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
