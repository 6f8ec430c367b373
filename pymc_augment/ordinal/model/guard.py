"""Stops ``pm.sample`` from giving free structures to a step that cannot move them."""

from typing import Any

from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, Competence

from pymc_augment.errors import UnsupportedModelError
from pymc_augment.ordinal.model.distributions import StructureRV


class MissingJumpStep(BlockedStep):
    """Claims the structures that were given no step, and says which one they need.

    PyMC would choose Metropolis. That is valid, but on most data it stays in the structure that it
    starts from, and the chains then agree on a wrong answer.
    """

    name = "missing_jump"

    def __init__(self, vars: list[Any], **kwargs: Any) -> None:
        raise UnsupportedModelError(
            f"{vars[0].name!r} jumps between models, which PyMC's own steps hardly ever do. Use "
            "pm.sample(step=pma.OrdinalJumpStep()), or fix every structure to 'po' or 'npo'."
        )

    def step(self, point: Any) -> Any:
        """Never run: the constructor refuses."""
        raise NotImplementedError

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        """Claim nothing but structures, so that no other model is affected."""
        is_structure = isinstance(getattr(var.owner, "op", None), StructureRV)
        return Competence.IDEAL if is_structure else Competence.INCOMPATIBLE


def guard_free_structures() -> None:
    """Enter the guard in PyMC's list of steps, once a model needs it."""
    if MissingJumpStep not in STEP_METHODS:
        STEP_METHODS.append(MissingJumpStep)
