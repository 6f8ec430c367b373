"""Every kind of move."""

from pymc_augment.moves.carried import Carried
from pymc_augment.moves.global_scales import GlobalScales
from pymc_augment.moves.independence import Independence
from pymc_augment.moves.interweave import Interweave
from pymc_augment.moves.lines import LineMove
from pymc_augment.moves.local import LocalMove
from pymc_augment.moves.move import Move
from pymc_augment.moves.nested import NestedScales
from pymc_augment.moves.priors import PriorMove
from pymc_augment.moves.scaled_independence import ScaledIndependence
from pymc_augment.moves.shapes import ShapeMove
from pymc_augment.moves.sites import SiteMove
from pymc_augment.moves.stretch import Stretch
from pymc_augment.moves.sweep import Sweep
from pymc_augment.moves.symmetry import SymmetryMove

MOVES: list[type[Move]] = [
    Sweep,  # First, as the one that the `sweeps` statistic counts.
    Interweave,
    ShapeMove,
    NestedScales,
    GlobalScales,
    Stretch,
    Independence,
    ScaledIndependence,
    SiteMove,  # From here on, `Setting.proposals_fit` is known.
    LineMove,
    LocalMove,
    Carried,
    PriorMove,
    SymmetryMove,
]
