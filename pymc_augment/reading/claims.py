"""Variables that a step of another package claims, such as pymc-bart's sums of trees.

Their ``logp`` may be a placeholder, so that only their own step can sample them.
"""

from typing import Any

import pymc as pm
from pymc import step_methods
from pymc.step_methods.compound import Competence
from pytensor.graph.basic import Variable


def registered_steps() -> list[Any]:
    """Return the classes that ``pm.sample`` chooses among. Packages register in either list."""
    return list(dict.fromkeys([*step_methods.STEP_METHODS, *vars(pm).get("STEP_METHODS", ())]))


def claimant(rv: Variable) -> str | None:
    """Name the step from outside PyMC that asks for a free variable, if one does."""
    for step in registered_steps():
        # pymc-extras' step for its Markov chains is only a faster one for their own density.
        is_foreign = not step.__module__.startswith(("pymc.", "pymc_extras."))
        if is_foreign and step._competence(rv, True)[0] >= Competence.PREFERRED:
            return step.__name__
    return None
