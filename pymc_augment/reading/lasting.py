"""Prove that what holds of a likelihood's rows at one point holds wherever the chain goes.

A smooth function of continuous variables is zero everywhere or almost nowhere, so one arbitrary
point decides. Whatever passes through an integer, a comparison or a kink needs a rule.
"""

from collections.abc import Iterator

import numpy as np
from pytensor.graph.basic import Variable
from scipy.sparse import issparse

from pymc_augment.reading.dependence import INDEXING, Variables, is_discrete, postorder
from pymc_augment.reading.evaluate import kind
from pymc_augment.reading.graph import ModelGraph, Values

_ROUNDINGS = {
    "Floor",
    "Ceil",
    "Trunc",
    "RoundHalfToEven",
    "RoundHalfAwayFromZero",
    "IntDiv",
    "Sign",
}
_CLIPS = {"Clip", "Maximum", "Minimum", "ScalarMaximum", "ScalarMinimum"}
_FIRST, _LATER, _ALL = slice(1), slice(1, None), slice(None)
# Each entry of the result is an entry of one of these inputs.
_COPIES = {
    **dict.fromkeys([*INDEXING, "DimShuffle", "Alloc", "Reshape", "Repeat", "Cast"], _FIRST),
    **dict.fromkeys(["ViewOp", "Identity", "SpecifyShape", "CheckParameterValue"], _FIRST),
    **dict.fromkeys(["Switch", "IfElse", "Second"], _LATER),
    **dict.fromkeys([*_CLIPS, "Join", "MakeVector"], _ALL),
}


def _operation(graph: ModelGraph, variable: Variable) -> str:
    return kind(variable.owner) if variable.owner and variable not in graph.definitions else ""


def _moving(graph: ModelGraph, root: Variable) -> Iterator[Variable]:
    """Yield the parts of a graph that depend on a sampled variable, down to those variables."""

    def parents(variable: Variable) -> list[Variable]:
        below = [] if variable in graph.definitions else graph.value_parents(variable)
        return [parent for parent in below if graph.depends(parent)]

    seen: dict[Variable, None] = {}
    for variable in postorder([root] if graph.depends(root) else [], parents, seen):
        seen[variable] = None
        yield variable


def is_whole(graph: ModelGraph, values: Values, variable: Variable) -> bool:
    """Say whether a graph holds whole numbers only."""
    name = _operation(graph, variable)
    if is_discrete(variable) or name in _ROUNDINGS:
        return True
    if not graph.depends(variable):
        return bool(np.all(values[variable] % 1 == 0))
    if name not in (*_COPIES, "Add", "Sub", "Neg", "Abs", "Mul", "Sum", "Dot"):
        return False
    return all(is_whole(graph, values, v) for v in variable.owner.inputs[_COPIES.get(name, _ALL)])


def switches(graph: ModelGraph, values: Values, eta: Variable) -> Variables:
    """Return sampled variables that may decide which entries of a predictor are infinite."""
    for variable in _moving(graph, eta):
        name = _operation(graph, variable)
        if name in ("", "Add", "Sub") or is_discrete(variable):
            continue
        inputs = graph.value_parents(variable)
        if name == "Log" and not _keeps_zeros(graph, values, inputs[0]):
            return _jumps(graph, variable) or graph.depends(variable)
        floats = [v for v in inputs if getattr(v.type, "dtype", "").startswith("float")]
        choosers = graph.depends(*(v for v in inputs if v not in floats))
        if choosers and any(np.isinf(values[v]).any() for v in floats if not issparse(values[v])):
            return choosers
    return frozenset()


def _jumps(graph: ModelGraph, root: Variable) -> Variables:
    """Return the variables on which a graph does not depend smoothly."""
    kinks = _ROUNDINGS | _CLIPS | {"Abs"}
    parts = _moving(graph, root)
    return graph.depends(*(v for v in parts if is_discrete(v) or _operation(graph, v) in kinks))


def _keeps_zeros(graph: ModelGraph, values: Values, variable: Variable) -> bool:
    """Say whether the same entries are zero at almost every point."""
    if not _jumps(graph, variable):
        zeros = values[variable] == 0
        if not (zeros.any() and (behind := graph.names(graph.depends(variable)))):
            return True
        rng, point = np.random.default_rng(0), values.point
        moved = {
            name: point[name] + rng.uniform(0.1, 0.2, np.shape(point[name])) for name in behind
        }
        return np.array_equal(zeros, Values(graph, point | moved)[variable] == 0)
    if _operation(graph, variable) in ("Mul", "TrueDiv", "DimShuffle", "Cast"):
        return all(_keeps_zeros(graph, values, v) for v in variable.owner.inputs)
    return _is_nonzero(graph, values, variable)


def _is_nonzero(graph: ModelGraph, values: Values, variable: Variable) -> bool:
    name = _operation(graph, variable)
    if not np.all(values[variable]):
        return False
    if name in ("Exp", "Sigmoid", "Softplus") or not _jumps(graph, variable):
        return True
    if variable in graph.values and graph.depends(graph.terms[variable]) == {variable}:
        key = graph.values[variable].name
        zero = values.point | {key: np.zeros_like(values.point[key])}
        prior = graph.log_densities(zero, [variable])[0]
        return np.shape(prior) == np.shape(zero[key]) and bool(np.isneginf(prior).all())
    if name == "Add":
        inputs = variable.owner.inputs
        signs_agree = all(np.all(values[v] >= 0) for v in inputs)
        return signs_agree and any(_is_nonzero(graph, values, v) for v in inputs)
    factors = {**_COPIES, "Mul": _ALL, "TrueDiv": _FIRST, "Pow": _FIRST, "Abs": _FIRST}.get(name)
    return factors is not None and all(
        _is_nonzero(graph, values, v) for v in variable.owner.inputs[factors]
    )
