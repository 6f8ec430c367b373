"""Exact data-augmentation Gibbs steps for ordinary PyMC models."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pymc_augment.analysis.audit import audit
    from pymc_augment.analysis.comparison import compare_with_nuts
    from pymc_augment.analysis.evidence import marginal_likelihood
    from pymc_augment.analysis.inclusion import inclusion_table, plot_inclusion
    from pymc_augment.analysis.membership import membership, plot_membership
    from pymc_augment.analysis.odds import level_probabilities, odds_ratios
    from pymc_augment.analysis.residual_plot import plot_latent_residuals
    from pymc_augment.analysis.residuals import draw_latent_residuals, latent_residuals
    from pymc_augment.analysis.structures import plot_structures, structure_table, top_models
    from pymc_augment.driver.sample import enabled, sample
    from pymc_augment.errors import UnsupportedModelError
    from pymc_augment.latent.laplace import LatentLaplace
    from pymc_augment.link import t_link
    from pymc_augment.ordinal.model.cumulative import CumulativeRegression
    from pymc_augment.probits import MultinomialProbit, MultivariateProbit
    from pymc_augment.steps.albert_chib import AlbertChibStep
    from pymc_augment.steps.any_likelihood import RegressionStep
    from pymc_augment.steps.auto import auto_step
    from pymc_augment.steps.auxiliary_mixture import AuxiliaryMixtureStep
    from pymc_augment.steps.conjugate import ConjugateStep
    from pymc_augment.steps.discrete import DiscreteStep
    from pymc_augment.steps.explain import explain
    from pymc_augment.steps.holmes_held import HolmesHeldStep
    from pymc_augment.steps.jump import OrdinalJumpStep
    from pymc_augment.steps.nuts import CompiledNUTS
    from pymc_augment.steps.polya_gamma import PolyaGammaStep
    from pymc_augment.steps.scale_mixture import ScaleMixtureStep

__all__ = [
    "AlbertChibStep",
    "AuxiliaryMixtureStep",
    "CompiledNUTS",
    "ConjugateStep",
    "CumulativeRegression",
    "DiscreteStep",
    "HolmesHeldStep",
    "LatentLaplace",
    "MultinomialProbit",
    "MultivariateProbit",
    "OrdinalJumpStep",
    "PolyaGammaStep",
    "RegressionStep",
    "ScaleMixtureStep",
    "UnsupportedModelError",
    "audit",
    "auto_step",
    "compare_with_nuts",
    "draw_latent_residuals",
    "enabled",
    "explain",
    "inclusion_table",
    "latent_residuals",
    "level_probabilities",
    "marginal_likelihood",
    "membership",
    "odds_ratios",
    "plot_inclusion",
    "plot_latent_residuals",
    "plot_membership",
    "plot_structures",
    "sample",
    "structure_table",
    "t_link",
    "top_models",
]

# A name is imported at its first use, since Numba, ArviZ and the plots take seconds to load.
_MODULES = {
    "analysis.audit": ["audit"],
    "analysis.comparison": ["compare_with_nuts"],
    "analysis.evidence": ["marginal_likelihood"],
    "analysis.inclusion": ["inclusion_table", "plot_inclusion"],
    "analysis.membership": ["membership", "plot_membership"],
    "analysis.odds": ["level_probabilities", "odds_ratios"],
    "analysis.residual_plot": ["plot_latent_residuals"],
    "analysis.residuals": ["draw_latent_residuals", "latent_residuals"],
    "analysis.structures": ["plot_structures", "structure_table", "top_models"],
    "driver.sample": ["enabled", "sample"],
    "errors": ["UnsupportedModelError"],
    "latent.laplace": ["LatentLaplace"],
    "link": ["t_link"],
    "ordinal.model.cumulative": ["CumulativeRegression"],
    "probits": ["MultinomialProbit", "MultivariateProbit"],
    "steps.albert_chib": ["AlbertChibStep"],
    "steps.any_likelihood": ["RegressionStep"],
    "steps.auto": ["auto_step"],
    "steps.auxiliary_mixture": ["AuxiliaryMixtureStep"],
    "steps.conjugate": ["ConjugateStep"],
    "steps.discrete": ["DiscreteStep"],
    "steps.explain": ["explain"],
    "steps.nuts": ["CompiledNUTS"],
    "steps.holmes_held": ["HolmesHeldStep"],
    "steps.jump": ["OrdinalJumpStep"],
    "steps.polya_gamma": ["PolyaGammaStep"],
    "steps.scale_mixture": ["ScaleMixtureStep"],
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return globals().setdefault(name, getattr(import_module(f"{__name__}.{module}"), name))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
