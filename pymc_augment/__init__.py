"""Exact data-augmentation Gibbs steps for ordinary PyMC models."""

from pymc_augment.analysis.odds import level_probabilities, odds_ratios
from pymc_augment.analysis.structures import plot_structures, structure_table, top_models
from pymc_augment.errors import UnsupportedModelError
from pymc_augment.ordinal.model import CumulativeRegression
from pymc_augment.steps.jump import OrdinalJumpStep

__all__ = [
    "CumulativeRegression",
    "OrdinalJumpStep",
    "UnsupportedModelError",
    "level_probabilities",
    "odds_ratios",
    "plot_structures",
    "structure_table",
    "top_models",
]
