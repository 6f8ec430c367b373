"""The one role that each hyperparameter of a regression has. Moves choose theirs by role."""

from collections import Counter
from enum import Enum

import numpy as np

from pymc_augment.blocks.regression.posterior.description import Description, registers_of
from pymc_augment.compiling import Array
from pymc_augment.gaussian.factor import Factor
from pymc_augment.gaussian.loadings import CONSTANT, Loadings
from pymc_augment.gaussian.shrunk import ShrunkColumns

_MOST_GLOBAL_SCALES = 16


class Role(Enum):
    """What a hyperparameter does. It has the first of these roles that fits it.

    A *term* is the dense columns of a predictor, a factor, or a set of sparse or shrunk columns.
    """

    LOCAL_SCALE = "the local scale or the indicator of one shrunk column"
    GLOBAL_SCALE = "a scale of shrunk columns, which does nothing else"
    FIELD = "a parameter of one Markov field, which does nothing else"
    BATCHED = "an inner parameter with rows of its own"
    PRIOR = "an inner parameter that only other parameters' priors hold"
    INNER = "an inner parameter with which no term can be integrated out"
    CUTPOINT = "a parameter of the cut-points"
    SHAPE = "the scale, dispersion or other shape of an outcome"
    COLLAPSED_INNER = "an inner parameter that only scales the coefficients of one term"
    COLLAPSED_SCALE = "the scale or the mean of one term"
    SHARED_SCALE = "a scale or a mean that several terms share"


SHAPES = Role.CUTPOINT, Role.SHAPE
"""The roles that act on an outcome's family."""
SCALES = Role.COLLAPSED_INNER, Role.COLLAPSED_SCALE, Role.SHARED_SCALE
"""The roles that act on a predictor, and leave its design alone."""
NOT_SWEPT = Role.BATCHED, Role.PRIOR, Role.INNER
"""The roles that no Gaussian conditional can serve."""


class Roles:
    """Each hyperparameter's `Role`, and what follows from those for the regression as a whole.

    Attributes
    ----------
    in_design : frozenset
        The hyperparameters behind an entry of a design, or behind a link.
    behind_shrunk_columns : list of int
        Those that scale many shrunk columns at once: the `Role.GLOBAL_SCALE` ones, and any that
        have another role too. None counts if they are over `_MOST_GLOBAL_SCALES`, since each would
        cost several passes; they are then shared scales.
    in_offset : list of int
        The inner ones that multiply no coordinate, so that one Gaussian fit can hold them too.
    is_static : bool
        The predictor is one fixed, dense function of the state.
    """

    def __init__(self, description: Description) -> None:
        self._description = description
        tape, predictors = description.tape, description.predictors
        self._terms = [term for p in predictors for term in (p.loadings, *p.groups)]
        self._uses: Counter[int] = Counter()  # In how many terms and shapes each one acts.
        for registers in (
            *map(registers_of, self._terms),
            *(o.shape for o in description.outcomes),
        ):
            self._uses.update(tape.hypers_behind(registers))
        self.in_design = description.link_hypers.union(
            tape.hypers_behind(np.arange(tape.size, tape.memory.size)),
            *(tape.hypers_behind(moving.gain) for p in predictors for moving in p.moving),
        )
        self._members: dict[Role, list[int]] = {}
        left = set(range(description.hypers))
        for role, fitting in self._candidates().items():
            self._members[role] = sorted(left & fitting)
            left -= fitting
        self.in_offset = self._only_in_offset()
        self.is_static = self._is_static()

    def having(self, *roles: Role) -> list[int]:
        """Return the hyperparameters that have any of these roles, in order."""
        return sorted(hyper for role in roles for hyper in self._members[role])

    def of(self, hypers: Array) -> list[Role]:
        """Return the roles that some hyperparameters have."""
        chosen = set(hypers.tolist())
        return [role for role, members in self._members.items() if not chosen.isdisjoint(members)]

    def collapsible(self, registers: Array) -> list[int]:
        """Return the hyperparameters that reach the rows only through one term's ``registers``.

        They can be drawn with that term's coefficients integrated out.
        """
        behind = self._description.tape.hypers_behind(registers)
        behind -= self._description.inner.uncollapsible
        return sorted(hyper for hyper in behind if self._uses[hyper] == 1)

    def _candidates(self) -> dict[Role, set[int]]:
        """Return the hyperparameters that fit each role, in the order of `Role`."""
        description, inner = self._description, self._description.inner
        collapsed, of_fields = set(), set()
        for term in self._terms:
            if isinstance(term, Loadings | Factor):
                collapsed.update(self.collapsible(registers_of(term)))
            if isinstance(term, Factor) and term.links is not None:
                of_fields.update(self.collapsible(registers_of(term)))
        local_scales, global_scales = self._scales_of_shrunk_columns()
        not_swept = set(inner.hypers) - collapsed
        return {
            Role.LOCAL_SCALE: local_scales,
            Role.GLOBAL_SCALE: global_scales,
            Role.FIELD: of_fields,
            Role.BATCHED: {hyper for hypers in inner.batched for hyper in hypers.tolist()},
            Role.PRIOR: not_swept - self._uses.keys() - self.in_design,
            Role.INNER: not_swept,
            Role.CUTPOINT: set(description.cutpoint_hypers),
            Role.SHAPE: set(description.shape_hypers),
            Role.COLLAPSED_INNER: collapsed & inner.hypers,
            Role.COLLAPSED_SCALE: collapsed,
            Role.SHARED_SCALE: set(range(description.hypers)),
        }

    def _scales_of_shrunk_columns(self) -> tuple[set[int], set[int]]:
        """Set `behind_shrunk_columns`. Return the local scales, and the global ones."""
        shrunk = [term for term in self._terms if isinstance(term, ShrunkColumns)]
        local = {hyper for columns in shrunk for hyper in columns.units.hypers[0].tolist()}
        shrunk_uses: Counter[int] = Counter()
        for columns in shrunk:
            shrunk_uses.update(self._description.tape.hypers_behind(registers_of(columns)) - local)
        self.behind_shrunk_columns = (
            sorted(shrunk_uses) if len(shrunk_uses) <= _MOST_GLOBAL_SCALES else []
        )
        exclusive = {h for h in self.behind_shrunk_columns if shrunk_uses[h] == self._uses[h]}
        return local, exclusive - self._description.inner.uncollapsible

    def _only_in_offset(self) -> list[int]:
        tape, inner = self._description.tape, self._description.inner
        found = inner.hypers.difference(inner.uncollapsible, self.having(Role.PRIOR))
        for predictor in self._description.predictors:
            loadings = predictor.loadings
            found -= tape.hypers_behind(loadings.gain[loadings.coordinate != CONSTANT])
        return sorted(found)

    def _is_static(self) -> bool:
        description = self._description
        if description.is_read_anew or set(self.having(*SCALES, *NOT_SWEPT)) - set(self.in_offset):
            return False
        for predictor in description.predictors:
            if predictor.groups or predictor.moving_offset or predictor.moving:
                return False
            if description.tape.moving[predictor.loadings.gain].any():
                return False
        return True
