"""Refuse a posterior that flat priors leave improper, and say why."""

import warnings

from pymc_augment.blocks.regression.posterior.anchors import free_level, sinking_scale
from pymc_augment.blocks.regression.posterior.propriety import impropriety, unbounded_shape
from pymc_augment.blocks.regression.posterior.regression import Regression
from pymc_augment.errors import UnsupportedModelError
from pymc_augment.reading.component import Component
from pymc_augment.reading.graph import quoted

_CAUSES = {
    "rank": "the design is rank-deficient, so some combination is not in the data",
    "separation": "the data are separated, so the likelihood has no maximum",
}


def check_proper(component: Component, regression: Regression) -> None:
    """Raise if the posterior is improper, or warn if it is so only in a corner."""
    if (hyper := unbounded_shape(regression)) is not None:
        raise UnsupportedModelError(
            f"Cannot sample {quoted(component.hyper_variables([hyper]))}: under a flat "
            "prior the posterior is improper, because the data do not bound it. Give it a "
            "proper prior such as pm.HalfNormal."
        )
    if (hyper := sinking_scale(regression)) is not None:
        # Data that favour the field keep any chain, NUTS's too, far from that corner.
        warnings.warn(
            f"{quoted(component.hyper_variables([hyper]))} scales a map of several parts, "
            "whose gaps the ICAR prior leaves free. So the posterior is improper where the "
            "scale is zero, and weak data let the chains sink there. Link the parts, or use a "
            "prior that vanishes at zero, such as pm.LogNormal or pm.LogitNormal.",
            stacklevel=2,
        )
    check_flat_coefficients(component, regression)


def check_flat_coefficients(component: Component, regression: Regression) -> None:
    """Raise if the data leave some direction of the flat coefficients unbounded."""
    fault = impropriety(regression)
    if fault is None and (loose := free_level(regression)) is not None:
        fault = "rank", loose
    if fault is not None:
        culprits = component.gaussian_variables(fault[1]) or component.part.hypers
        raise UnsupportedModelError(
            f"Cannot sample {quoted(culprits)}: under a flat prior the posterior is improper, "
            f"because {_CAUSES[fault[0]]}. Give it a proper prior such as pm.Normal, or drop the "
            "columns at fault."
        )
