"""Exact data-augmentation Gibbs steps for ordinary PyMC models."""

from pymc_augment.errors import UnsupportedModelError
from pymc_augment.ordinal.model import CumulativeRegression
from pymc_augment.steps.jump import OrdinalJumpStep

__all__ = [
    "CumulativeRegression",
    "OrdinalJumpStep",
    "UnsupportedModelError",
]
