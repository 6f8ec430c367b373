"""Who else in a model reads a regression's variables, and which are its subject effects."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import NormalRV

from pymc_augment.errors import UnsupportedModelError
from pymc_augment.ordinal.model.regression import Regression
from pymc_augment.reading.evaluate import kind

TRANSFORMS = {
    "structure": None,
    "coefficients": None,
    "cutpoints": "room",
    "coef_sigma": "interval",
}
_AFFINE_IN_ANY = {"Add", "Sub", "Mul"}
_AFFINE_IN_FIRST = {"Neg", "TrueDiv", "Identity", "ViewOp", "SpecifyShape"}
_INDEXING = {"AdvancedSubtensor", "AdvancedSubtensor1"}


def own_variables(model: Any, name: str, regression: Regression) -> dict[str, TensorVariable]:
    """Return a regression's free variables by role, or refuse if the moves would not be exact."""
    present = {"structure": regression.structures.is_free, "coef_sigma": regression.hyperprior}
    variables = {}
    for role, transform in TRANSFORMS.items():
        if not present.get(role, True):
            continue
        rv = variables[role] = model.named_vars.get(f"{name}_{role}")
        if rv not in model.free_RVs or _transform_name(model, rv) != transform:
            raise UnsupportedModelError(
                f"'{name}_{role}' is no longer the free variable that CumulativeRegression made. "
                "Leave it as it was, and fix structures with structure=."
            )
    outcome = model.named_vars[name]
    if outcome not in model.observed_RVs:
        raise UnsupportedModelError(f"{name!r} is not observed. Give it data, or sample the prior.")
    own = list(variables.values())
    offset = {f"the offset of {name!r}": [outcome.owner.inputs[-1]]}
    if found := _first_use(model, own, offset | _other_terms(model, [*own, outcome])):
        raise UnsupportedModelError(
            f"{found[0]!r} also enters {found[1]}, which the jump moves would ignore. "
            "Remove that, or fix every structure to 'po' or 'npo' and sample with NUTS."
        )
    return variables


@dataclass(frozen=True)
class SubjectEffects:
    """A normal vector of which each row's offset takes one element, scaled and shifted."""

    value: TensorVariable
    graphs: list[TensorVariable]  # The subject of each row, the prior mean and the prior sd.


def find_subject_effects(model: Any, outcome: TensorVariable) -> list[SubjectEffects]:
    """Return the subject effects in an outcome's offset that no other term of the model reads."""
    offset, found = outcome.owner.inputs[-1], []
    reached = set(ancestors([offset], blockers=model.basic_RVs))
    for rv in model.free_RVs:
        if rv not in reached or not isinstance(rv.owner.op, NormalRV) or rv.ndim != 1:
            continue
        if _transform_name(model, rv) or _first_use(
            model, [rv], _other_terms(model, [rv, outcome])
        ):
            continue
        if (subject := _find_index(model, offset, rv)) is not None:
            graphs = model.replace_rvs_by_values([subject, *rv.owner.op.dist_params(rv.owner)])
            found.append(SubjectEffects(model.rvs_to_values[rv], graphs))
    return found


def _find_index(model: Any, offset: TensorVariable, rv: TensorVariable) -> TensorVariable | None:
    """Return the index on the one path from a vector to the offset, if that path is affine."""
    indices, variable = [], offset
    while variable is not rv:
        node = variable.owner
        carriers = [
            place
            for place, argument in enumerate(node.inputs)
            if rv in ancestors([argument], blockers=model.basic_RVs)
        ]
        operation = kind(node)
        if operation in _INDEXING and carriers == [0] and len(node.inputs) == 2:
            indices.append(node.inputs[1])
        elif not (
            (operation in _AFFINE_IN_ANY and len(carriers) == 1)
            or (operation in _AFFINE_IN_FIRST and carriers == [0])
        ):
            return None
        variable = node.inputs[carriers[0]]
        if variable.ndim != 1:
            return None
    if len(indices) == 1 and getattr(indices[0], "ndim", 0) == 1 and "int" in indices[0].dtype:
        return indices[0]
    return None


def _transform_name(model: Any, rv: TensorVariable) -> str | None:
    return getattr(model.rvs_to_transforms[rv], "name", None)


def _other_terms(model: Any, known: Collection[TensorVariable]) -> dict[str, list[Any]]:
    """Return the graphs that the logp's terms read, but for the ``known`` variables' own terms."""
    terms = {f"the Potential {term.name!r}": [term] for term in model.potentials}
    return terms | {repr(rv.name): rv.owner.inputs for rv in model.basic_RVs if rv not in known}


def _first_use(
    model: Any, rvs: list[TensorVariable], terms: dict[str, list[Any]]
) -> tuple[str, str] | None:
    sought = {*rvs, *(model.rvs_to_values[rv] for rv in rvs)}
    for user, graph in terms.items():
        for variable in ancestors(graph, blockers=model.basic_RVs):
            if variable in sought:
                return variable.name, user
    return None
