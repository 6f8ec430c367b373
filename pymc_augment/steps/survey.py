"""Which of a model's variables a step can take, and in words, why not the others."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from pymc import Model
from pytensor.graph.basic import Variable

from pymc_augment.errors import UnsupportedModelError
from pymc_augment.reading.outcomes import FamilyTable, Likelihood, accepts
from pymc_augment.reading.plain import plain_model
from pymc_augment.reading.rows.likelihood import read_rows
from pymc_augment.reading.selection import Selection, in_potential, read_likelihoods
from pymc_augment.reading.summing import Reading
from pymc_augment.steps.binding import Binding
from pymc_augment.steps.source import Source
from pymc_augment.steps.tables import TABLES


@dataclass
class Offer:
    """What one kind of step would take of some variables, before anything is compiled.

    Attributes
    ----------
    bindings : list of Binding
        One for each block.
    reasons : dict
        Why it leaves some variables that it has looked at.
    spoken_for : set of Variable
        Those that no later kind of step should be offered, though this one may leave them.
    """

    bindings: list[Binding]
    reasons: dict[Variable, str] = field(default_factory=dict)
    spoken_for: set[Variable] = field(default_factory=set)

    @property
    def taken(self) -> set[Variable]:
        """The variables that it samples."""
        return {rv for binding in self.bindings for rv in binding.variables}


class Survey:
    """A model's likelihoods, read once for any number of steps.

    Attributes
    ----------
    vectors : dict
        The sets of variables that have been tried as a model with several outcomes a row.
    remarks : dict
        Why some variables were not read so, if that is the reason that a user needs.
    """

    def __init__(self, source: Source) -> None:
        self.source, self.graph, self.point = source, source.graph, source.start()
        self.vectors: dict[tuple[Any, ...], Reading | None] = {}
        self.remarks: dict[Variable, str] = {}

    @cached_property
    def likelihoods(self) -> dict[Variable, Likelihood | str]:
        """Each likelihood, or why it cannot be augmented."""
        return read_likelihoods(self.graph, self.point)

    @cached_property
    def rows(self) -> dict[Variable, Likelihood | str]:
        """Each likelihood as `RegressionStep` reads it, or why it cannot."""
        return read_rows(self.graph, self.point)

    def not_by_rows(self, rv: Variable) -> str | None:
        """Say why a likelihood that holds a variable cannot be read by rows, if one cannot."""
        found = (
            each
            for owner, each in self.rows.items()
            if rv in self.graph.depends(self.graph.terms[owner])
        )
        return next((each for each in found if isinstance(each, str)), None)

    def select(
        self, table: FamilyTable, allowed: Collection[Variable], accelerate: bool
    ) -> Selection:
        """Take as many of the allowed variables as these families can."""
        return Selection(self.graph, self.likelihoods, table, set(allowed), self.point, accelerate)

    def unreached(self, rv: Variable, table: FamilyTable | None = None) -> str:
        """Say why a variable is not even a candidate for a step with these families."""
        if not rv.type.dtype.startswith("float"):
            return "it is discrete"
        graph, below = self.graph, {rv}
        for other in graph.free:
            if graph.depends(graph.terms[other]) & below:
                below.add(other)
        for owner, found in self.likelihoods.items():
            if owner in graph.observed and graph.depends(graph.terms[owner]) & below:
                if not isinstance(found, Likelihood):
                    return found
                if table is not None and not accepts(table, found):
                    kind = f"{found.outcome} outcomes and a {found.link} link"
                    step = next(
                        name for name, its_table in TABLES.items() if accepts(its_table, found)
                    )
                    return f"'{owner.name}' has {kind}; use {step} or auto_step"
                return (
                    "it reaches the likelihood only through variables that the step does not take"
                )
        for owner, term in graph.terms.items():
            if owner not in graph.definitions and graph.depends(term) & below:
                return in_potential(owner)
        return "it reaches no likelihood that can be augmented"


def free_variables(model: Model, vars: Iterable[Variable] | Variable) -> list[Variable]:
    """Return the free variables that a step's ``vars`` stand for."""
    found = []
    for given in [vars] if isinstance(vars, Variable | str) else vars:
        if not isinstance(given, Variable):
            raise TypeError(
                f"vars holds {given!r}, which is not a variable. Pass the model's own variables, "
                "such as [beta] or [model['beta']]."
            )
        rv = model.values_to_rvs.get(given, given)
        if rv in model.deterministics:
            # What pm.gp returns is a Deterministic, and its free variable has one of these names.
            names = (f"{rv.name}_{suffix}" for suffix in ("rotated_", "hsgp_coeffs"))
            rv = next((model[name] for name in names if name in model.named_vars), rv)
        if rv not in model.free_RVs:
            raise UnsupportedModelError(
                f"Cannot sample '{given}': it is not a free variable of this model. Choose among "
                f"{[free.name for free in model.free_RVs]}, or leave vars out."
            )
        found.append(plain_model(model)[rv.name] if plain_model(model) is not model else rv)
    if not found:
        raise ValueError("vars is empty. Leave it out, and the step takes all that it can.")
    return found


def refusal(reasons: dict[Variable, str]) -> UnsupportedModelError:
    """Return the error that gives each variable's reason."""
    lines = [f"Cannot sample '{rv.name}': {reason}." for rv, reason in reasons.items()]
    remedy = "PyMC's own steps sample whatever is left out of pm.sample's step, or all without one."
    return UnsupportedModelError(
        "\n".join([*(lines or ["The model has no free variables."]), remedy])
    )
