"""What a regression needs from a move, beyond what the schedule does."""

from collections.abc import Iterator
from functools import cached_property
from typing import ClassVar, cast

import numpy as np

from pymc_augment.blocks.regression.moves.setting import Findings, Setting
from pymc_augment.blocks.regression.posterior.roles import Role
from pymc_augment.calls.flow import Calls
from pymc_augment.chain.learnt import Learnt
from pymc_augment.chain.move import Learning, Move
from pymc_augment.compiling import Array, kernel
from pymc_augment.kernels.slicing import Slicer


class RegressionMove(Move[Learning]):
    """A Markov kernel that leaves a regression's posterior invariant.

    `applies`, `hypers_in` and `coordinates_in` are its line of the `table` of who moves what. They
    look only at the model's structure, and compile nothing.

    Attributes
    ----------
    roles : tuple of Role
        The roles of the hyperparameters that it updates, unless it overrides `hypers_in`.
    depends_on_fit : bool
        Where it `applies`, the first fit may still show that it has nothing to do.
    """

    roles: ClassVar[tuple[Role, ...]] = ()
    depends_on_fit: ClassVar[bool] = False

    @classmethod
    def applies(cls, setting: Setting) -> bool:
        """Say whether a regression gets this move."""
        return bool(cls.hypers_in(setting))

    @classmethod
    def hypers_in(cls, setting: Setting) -> list[int]:
        """Return the hyperparameters that it updates."""
        return setting.roles.having(*cls.roles)

    @classmethod
    def coordinates_in(cls, setting: Setting) -> Array:
        """Return the coordinates that it updates."""
        return np.empty(0, int)

    @classmethod
    def starting(cls, setting: Setting, findings: Findings) -> Iterator[Learning]:
        """Yield what each instance of the move starts from, before it has learnt anything."""
        yield cast(Learning, Learnt())

    def __init__(self, setting: Setting, learnt: Learning) -> None:
        super().__init__(learnt)
        self.setting, self.regression = setting, setting.regression
        self.controls = controls = self.regression.controls
        self.slicer = Slicer(
            controls.stream, controls.tuning, learnt.widths, self.regression.rejected
        )

    @cached_property
    def hypers(self) -> list[int]:
        """The hyperparameters that it updates."""
        return self.hypers_in(self.setting)

    def fit(self, findings: Findings) -> None:
        """Learn what the chain will start from. The regression is at the bulk, and stays there."""
        self.observe(refit=True)

    def climb(self) -> None:
        """Before any fit, take the move's own variables some way towards the bulk."""

    def forgetting(self) -> Calls:
        """Return calls that drop whatever it keeps between draws and other blocks may outdate."""
        return []

    def recalling(self, out: Array) -> Calls | None:
        """Return calls that write the state's log density, if the move mostly knows it already."""
        return None


@kernel
def one_less(left: Array) -> float:
    """Count down a cell's runs."""
    return left[0] - 1.0
