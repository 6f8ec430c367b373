"""Exact data-augmentation Gibbs steps for ordinary PyMC models."""

from pymc_augment.analysis.comparison import compare_with_nuts
from pymc_augment.analysis.evidence import marginal_likelihood
from pymc_augment.analysis.inclusion import inclusion_table, plot_inclusion
from pymc_augment.analysis.odds import level_probabilities, odds_ratios
from pymc_augment.analysis.residual_plot import plot_latent_residuals
from pymc_augment.analysis.residuals import draw_latent_residuals, latent_residuals
from pymc_augment.analysis.structures import plot_structures, structure_table, top_models
from pymc_augment.driver.sample import sample
from pymc_augment.errors import UnsupportedModelError
from pymc_augment.latent.laplace import LatentLaplace
from pymc_augment.link import t_link
from pymc_augment.ordinal.model.cumulative import CumulativeRegression
from pymc_augment.steps.albert_chib import AlbertChibStep
from pymc_augment.steps.auto import auto_step
from pymc_augment.steps.auxiliary_mixture import AuxiliaryMixtureStep
from pymc_augment.steps.explain import explain
from pymc_augment.steps.holmes_held import HolmesHeldStep
from pymc_augment.steps.jump import OrdinalJumpStep
from pymc_augment.steps.polya_gamma import PolyaGammaStep
from pymc_augment.steps.scale_mixture import ScaleMixtureStep

__all__ = [
    "AlbertChibStep",
    "AuxiliaryMixtureStep",
    "CumulativeRegression",
    "HolmesHeldStep",
    "LatentLaplace",
    "OrdinalJumpStep",
    "PolyaGammaStep",
    "ScaleMixtureStep",
    "UnsupportedModelError",
    "auto_step",
    "compare_with_nuts",
    "draw_latent_residuals",
    "explain",
    "inclusion_table",
    "latent_residuals",
    "level_probabilities",
    "marginal_likelihood",
    "odds_ratios",
    "plot_inclusion",
    "plot_latent_residuals",
    "plot_structures",
    "sample",
    "structure_table",
    "t_link",
    "top_models",
]
