"""Which moves a regression gets, and so which of them update each entry of its state."""

from typing import NamedTuple

import numpy as np

from pymc_augment.blocks.regression.moves.carried import Carried
from pymc_augment.blocks.regression.moves.dense_proposals import DenseProposals
from pymc_augment.blocks.regression.moves.dense_slices import DenseSlices
from pymc_augment.blocks.regression.moves.global_scales import GlobalScales
from pymc_augment.blocks.regression.moves.independence import Independence
from pymc_augment.blocks.regression.moves.interweave import Interweave
from pymc_augment.blocks.regression.moves.lines import LineMove
from pymc_augment.blocks.regression.moves.local import LocalMove
from pymc_augment.blocks.regression.moves.move import RegressionMove
from pymc_augment.blocks.regression.moves.nested import NestedScales
from pymc_augment.blocks.regression.moves.priors import PriorMove
from pymc_augment.blocks.regression.moves.scaled_independence import ScaledIndependence
from pymc_augment.blocks.regression.moves.setting import Setting
from pymc_augment.blocks.regression.moves.shapes import ShapeMove
from pymc_augment.blocks.regression.moves.sites import SiteMove
from pymc_augment.blocks.regression.moves.sweep import Sweep
from pymc_augment.blocks.regression.moves.symmetry import SymmetryMove
from pymc_augment.compiling import Array

MOVES: list[type[RegressionMove]] = [
    Sweep,
    DenseSlices,
    Interweave,
    ShapeMove,
    NestedScales,
    GlobalScales,
    Independence,
    ScaledIndependence,
    SiteMove,
    DenseProposals,
    LineMove,
    LocalMove,
    Carried,
    PriorMove,
    SymmetryMove,
]
"""Every kind of move. Any order gives a valid chain, and the same fits but for their noise."""


class Assignment(NamedTuple):
    """A kind of move, and the entries of the state that it updates."""

    kind: type[RegressionMove]
    entries: Array


def kinds_for(setting: Setting) -> list[type[RegressionMove]]:
    """Return the kinds of move that a regression gets."""
    return [kind for kind in MOVES if kind.applies(setting)]


def who_moves_what(setting: Setting) -> list[Assignment]:
    """Return a line for each of those."""
    table = []
    for kind in kinds_for(setting):
        hypers = setting.regression.size + np.array(kind.hypers_in(setting), int)
        table.append(Assignment(kind, np.union1d(kind.coordinates_in(setting), hypers)))
    return table
