"""The facts from which each move of a regression decides whether it applies, and how."""

import copy
from typing import NamedTuple

from pymc_augment.blocks.regression.conditionals.translation import Translations
from pymc_augment.blocks.regression.posterior.density import Density
from pymc_augment.blocks.regression.posterior.description import Description, Follows
from pymc_augment.blocks.regression.posterior.laplace import Laplace
from pymc_augment.blocks.regression.posterior.regression import Regression
from pymc_augment.blocks.regression.posterior.roles import NOT_SWEPT, SCALES
from pymc_augment.blocks.regression.posterior.small import as_small
from pymc_augment.chain.learnt import Learnt


class Setting:
    """A regression, with all that its moves share. No move changes these facts.

    A small model with scales is first written out as dense columns, by `as_small`, so `regression`
    may have no groups though ``description`` has.

    Attributes
    ----------
    accelerate : bool
        False asks for the textbook sampler: only the moves without which some entry is stuck.
    is_dense : bool
        It is dense and fixed enough for `density` to weigh many whole states at once.
    proposals_fit : bool
        Independent proposals of the whole state were fitted, and serve the whole posterior.
    follows_others : bool
        Other blocks change its conditional between draws.
    is_read_anew : bool
        They even change its design, so its columns and roles may differ at the next draw.
    """

    def __init__(self, description: Description, accelerate: bool) -> None:
        self.description, self.accelerate = description, accelerate
        self.follows_others = description.follows > Follows.NOTHING
        self.is_read_anew = description.is_read_anew
        self.proposals_fit = False
        self.regression = Regression(description)
        self.is_dense = accelerate and self.regression.roles.is_static
        has_scales = not self.is_dense and bool(self.regression.roles.having(*SCALES, *NOT_SWEPT))
        if accelerate and has_scales and (small := as_small(description)) is not None:
            self.regression, self.is_dense = Regression(small), True
        self.roles = self.regression.roles
        self.translations = Translations(self.regression)
        self._densities: list[Density] = []  # At most one, which copies share.

    def knowing(self, proposals_fit: bool) -> "Setting":
        """Return the same setting, once it is known how the whole proposals fit."""
        known = copy.copy(self)
        known.proposals_fit = proposals_fit
        return known

    def density(self) -> Density:
        """Return the log density of whole states under the present outcomes, if `is_dense`."""
        if not self._densities or self._densities[0].likelihood is not self.regression.likelihood:
            has_fixed_outcomes = self.description.follows < Follows.OUTCOMES
            self._densities[:] = [Density(self.regression, merge=has_fixed_outcomes)]
        return self._densities[0]


class Findings(NamedTuple):
    """What a chain has found before it makes its moves. The regression is then at the bulk.

    Attributes
    ----------
    laplace : Laplace
        A Gaussian fit on the way to the bulk.
    proposals : Learnt or None
        The fitted proposals of whole states, if there are any.
    is_rehearsal : bool
        No chain will use the fits that are being made, so rough ones will do.
    """

    laplace: Laplace
    proposals: Learnt | None = None
    is_rehearsal: bool = False
