"""The cells through which the compiled loop and a block's moves talk to each other."""

import numpy as np

from pymc_augment.calls.flow import cell

MARGINAL, CORRECTION = range(2)
"""The rows of `Controls.tallies`."""


class Controls:
    """One block's cells.

    Attributes
    ----------
    stream : ndarray
        The random stream. The loop seeds it anew for each draw.
    tuning : ndarray
        A cell that is on while moves may learn.
    runs : ndarray
        A cell with the number of runs that a move with a set-up cost is to make at once.
    tallies : ndarray
        A draw's acceptances and proposals: `marginal_tally` on the exact density, and
        `correction_tally` where approximate latents are corrected.
    """

    def __init__(self) -> None:
        self.stream = np.zeros(1, np.uint64)
        self.tuning = cell()
        self.runs = cell(1)
        self.tallies = np.zeros((2, 2))
        self.marginal_tally = self.tallies[MARGINAL]
        self.correction_tally = self.tallies[CORRECTION]
