"""The plain equal of a model that is written in ``pymc.dims``.

It has the same names, values and data containers, with tensors in place of labelled arrays.
"""

from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pytensor.tensor as pt
from pymc import Censored, Model
from pymc.distributions import transforms
from pymc.logprob.transforms import Transform
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.op import RandomVariable

from pymc_augment.errors import UnsupportedModelError
from pymc_augment.reading.evaluate import evaluate
from pymc_augment.reading.start import starting_point

_twins: WeakKeyDictionary[Model, tuple[list[Any], Model]] = WeakKeyDictionary()


def plain_model(model: Model) -> Model:
    """Return the model itself, or if it holds labelled arrays, always the same plain twin."""
    contents = [*model.named_vars.values(), *model.rvs_to_initial_values.values()]
    seen, twin = _twins.get(model, ([], None))
    if twin is not None and list(map(id, seen)) == list(map(id, contents)):
        return twin
    if not any(map(_is_labelled, ancestors(model.named_vars.values()))) or hasattr(
        model, "_is_twin"
    ):
        return model
    try:
        twin = _twin(model)
        _compare(model, twin)
    except UnsupportedModelError:
        raise
    except Exception as error:  # Lowering may fail in any way on an operation that is new.
        raise UnsupportedModelError(
            f"Cannot read this model of pymc.dims as plain tensors ({error}). Use pm.sample."
        ) from error
    _twins[model] = contents, twin
    return twin


def _compare(model: Model, twin: Model) -> None:
    """Raise unless both have one log density, since every later check sees only the twin."""
    rng, point = np.random.default_rng(0), starting_point(twin)
    for name, value in point.items():
        if value.dtype.kind == "f":
            point[name] = (value + rng.uniform(0, 0.2, value.shape)).astype(value.dtype)
    densities = []
    for each in (model, twin):
        graph = rewrite_graph(each.logp(), include=("lower_xtensor",))
        densities += evaluate([graph], {value: point[value.name] for value in each.value_vars})
    if not np.isclose(densities[0], densities[1], rtol=1e-5, equal_nan=True):
        raise ValueError("the two log densities differ")


def users_value(value: Variable) -> Variable:
    """Return the value variable of the user's model that one of its twin's stands for."""
    return getattr(value.tag, "stands_for", value)


def _is_labelled(variable: Variable) -> bool:
    return type(variable.type).__name__ == "XTensorType"


def _labelled_like(tensor: Variable, like: Variable) -> Variable:
    from pytensor.xtensor import as_xtensor  # Importing it changes PyTensor's rewrites.

    return as_xtensor(tensor, dims=like.dims) if _is_labelled(like) else tensor


def _lowered(variable: Variable, twins: dict[Variable, Variable]) -> Variable:
    """Return a graph in tensors, on the twins of the model's variables that it holds."""
    graph = variable.values if _is_labelled(variable) else variable
    held = [each for each in ancestors([graph], blockers=twins) if each in twins]
    stand_ins = {each: twins[each].type() for each in held}
    if held:
        swaps = {each: _labelled_like(stand_in, each) for each, stand_in in stand_ins.items()}
        graph = graph_replace(graph, swaps)
    copy = FunctionGraph(outputs=[graph], copy_inputs=False, copy_orphans=False)
    for node in copy.toposort():  # A copy of a labelled array has no rule for lowering.
        if isinstance(node.op, ViewOp) and _is_labelled(node.outputs[0]):
            copy.replace(node.outputs[0], node.inputs[0])
    [graph] = rewrite_graph(copy, include=("lower_xtensor",)).outputs
    if not held:
        return graph
    swaps = {stand_in: twins[each] for each, stand_in in stand_ins.items()}
    return swaps[graph] if graph in swaps else graph_replace(graph, swaps, strict=False)


def _distribution(rv: Variable, twins: dict[Variable, Variable]) -> Variable:
    """Return a random variable as the plain distribution of its name."""
    node = rv.owner.inputs[0].owner if type(rv.owner.op).__name__ == "Transpose" else rv.owner
    name = type(getattr(node.op, "scalar_op", node.op)).__name__
    if not _is_labelled(rv) or name not in ("Clip", "DimCensoredRV"):
        return _untransposed(_lowered(rv, twins))
    dist, *limits = (
        _lowered(
            each.expand_dims([d for d in rv.dims if d not in each.dims]).transpose(*rv.dims), twins
        )
        for each in node.inputs[:3]
    )
    lower, upper = (
        None if given is node.inputs[0] else limit
        for given, limit in zip(node.inputs[1:3], limits, strict=True)
    )
    return Censored.dist(_untransposed(dist), lower, upper)


def _untransposed(rv: Variable) -> Variable:
    """Turn a transposed scalar distribution into one of transposed parameters."""
    if not isinstance(shuffle := rv.owner.op, DimShuffle):
        return rv
    node = rv.owner.inputs[0].owner
    if not isinstance(node.op, RandomVariable) or node.op.ndim_supp or any(node.op.ndims_params):
        return rv
    rng, _, *parameters = node.inputs
    size = shuffle(pt.empty(_size(node))).shape
    return node.op.make_node(rng, size, *map(shuffle, parameters)).outputs[1]


def _size(node: Any) -> Sequence[Any]:
    _, size, *parameters = node.inputs
    return tuple(size) if isinstance(size, pt.TensorVariable) else pt.broadcast_shape(*parameters)


class _Lowered(Transform):  # type: ignore[misc]
    """A transform of labelled arrays that has no plain equal."""

    def __init__(self, transform: Transform, like: Variable) -> None:
        self.name, self._transform, self._like = transform.name, transform, like.type()

    def _applied(self, method: Callable[..., Variable], value: Variable) -> Variable:
        like = self._like.type.clone(shape=value.type.shape)()
        result = method(like)
        return _lowered(result.transpose(*like.dims, missing_dims="ignore"), {like: value})

    def forward(self, value: Variable, *inputs: Any) -> Variable:
        return self._applied(self._transform.forward, value)

    def backward(self, value: Variable, *inputs: Any) -> Variable:
        return self._applied(self._transform.backward, value)

    def log_jac_det(self, value: Variable, *inputs: Any) -> Variable:
        return self._applied(self._transform.log_jac_det, value)


def _plain_transform(transform: Any, rv: Variable) -> Transform | None:
    if transform is None or not _is_labelled(rv):
        return transform
    name = type(transform).__name__ if type(transform).__module__.startswith("pymc.") else ""
    if name in ("LogTransform", "LogOddsTransform"):
        return transforms.log if name == "LogTransform" else transforms.logodds
    if name == "SimplexTransform" and transform.core_dim == rv.dims[-1]:
        return transforms.simplex
    if name == "ZeroSumTransform" and tuple(transform.dims) == rv.dims[-len(transform.dims) :]:
        return transforms.ZeroSumTransform(tuple(range(-len(transform.dims), 0)))
    return _Lowered(transform, rv)


def _twin(model: Model) -> Model:
    twin, twins = Model(model=None, check_bounds=model.check_bounds), dict[Variable, Variable]()
    twin._is_twin = True
    for name, variable in model.named_vars.items():
        if variable in model.data_vars:
            continue
        if variable in model.basic_RVs:
            plain = _distribution(variable, twins)
            plain.name, value = name, model.rvs_to_values[variable]
            if variable in model.free_RVs:
                transform = _plain_transform(model.rvs_to_transforms[variable], variable)
                twin.free_RVs.append(plain)
                twin.create_value_var(plain, transform=transform, default_transform=None)
                twin.rvs_to_values[plain].tag.stands_for = value
                initval = model.rvs_to_initial_values[variable]
                twin.rvs_to_initial_values[plain] = _plain_start(initval, variable, twins)
            else:
                twin.observed_RVs.append(plain)
                data = _lowered(value, twins).copy()
                twin.create_value_var(plain, transform=None, default_transform=None, value_var=data)
        else:
            plain = _lowered(variable, twins).copy(name=name)
            (twin.potentials if variable in model.potentials else twin.deterministics).append(plain)
        twin.named_vars[name] = twins[variable] = plain
    twin._coords, twin._dim_lengths = model.coords, model.dim_lengths
    twin.named_vars_to_dims.update(model.named_vars_to_dims)
    return twin


def _plain_start(initval: Any, rv: Variable, twins: dict[Variable, Variable]) -> Any:
    if hasattr(initval, "dims") and _is_labelled(rv):
        initval = initval.transpose(*rv.dims)
    return (
        _lowered(initval, twins)
        if isinstance(initval, Variable)
        else getattr(initval, "values", initval)
    )
