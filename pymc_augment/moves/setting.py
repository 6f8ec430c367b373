"""What the moves of one chain share."""

import numpy as np

from pymc_augment.calls.flow import cell
from pymc_augment.moves.translation import Translations
from pymc_augment.posterior.density import Density
from pymc_augment.posterior.description import Description
from pymc_augment.posterior.regression import Regression
from pymc_augment.posterior.small import as_small


class Setting:
    """A regression, and the facts from which each move decides whether it applies.

    Attributes
    ----------
    accelerate : bool
        False asks for the textbook sampler: only the moves without which some entry is stuck.
    density : Density or None
        Weighs many whole states at once, where the model is dense and fixed enough for that.
    proposals_fit : bool
        The first fit found independent proposals that serve the whole posterior.
    is_rehearsal : bool
        No chain will use the fit that is being made, so a rough one will do.
    marginal_tally, correction_tally : ndarray
        Acceptances and proposals: with the latents integrated out, and of approximate latents.
    runs : ndarray
        A cell with the number of runs that a move with a set-up cost is to make at once.
    reports_density : bool
        Each draw is to come with its log density, which may cost a pass over the rows.
    """

    def __init__(self, description: Description, accelerate: bool) -> None:
        self.description, self.accelerate, self.proposals_fit = description, accelerate, False
        self.tallies, self.runs = np.zeros((2, 2)), cell(1)
        self.is_rehearsal = self.reports_density = False
        self.marginal_tally, self.correction_tally = self.tallies
        self.regression, small = Regression(description), None
        roles = self.regression.roles
        has_scales = (roles.scale_hypers or roles.tied) and not roles.is_static
        if accelerate and has_scales and (small := as_small(description)):
            self.regression = Regression(small)
        self.translations = Translations(self.regression)
        self.density = None
        if small or (accelerate and self.regression.roles.is_static):
            self.density = Density(self.regression, merge=not description.outcomes_move)
