"""Which structures a regression may take, and their prior probabilities."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logsumexp

from pymc_augment.compiling import Array

EXCLUDED, PO, NPO = 0, 1, 2
STRUCTURE_NAMES = ("excluded", "po", "npo")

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
