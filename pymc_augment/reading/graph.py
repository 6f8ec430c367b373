"""A model's graphs, seen as functions of the point that PyMC hands to a step."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pytensor.tensor as pt
from pymc import Model, logp
from pymc.pytensorf import compile as compile_graph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort

from pymc_augment.compiling import Array
from pymc_augment.errors import UnsupportedModelError
from pymc_augment.reading.adjacency import large_map_density
from pymc_augment.reading.densities import written_likelihoods
from pymc_augment.reading.dependence import Dependence, postorder
from pymc_augment.reading.evaluate import evaluate, kind, leaf_value, perform, shared_inputs
from pymc_augment.reading.limits import check_dense
from pymc_augment.reading.stable import Stabiliser
from pymc_augment.reading.start import starting_point

Point: TypeAlias = dict[str, Any]


class Unreadable(Exception):
    """Some variables cannot be sampled in the role that was tried; the others may still be."""

    def __init__(self, culprits: Iterable[Variable], reason: str) -> None:
        super().__init__(reason)
        self.culprits, self.reason = frozenset(culprits), reason


class NotAffine(Unreadable):
    """Some variables are not coefficients, though they may be scales."""


class ModelGraph(Dependence):
    """What reading needs of a model. Unlike the model, it pickles plainly.

    Attributes
    ----------
    definitions : dict
        Each random variable in terms of its value variable, or of its data.
    terms : dict
        The log density term of each random variable and potential. One that is a likelihood has
        become an observed variable, perhaps with ``weights``.
    stable : callable
        Gives the spelling of an operation that PyTensor would compute.
    """

    def __init__(self, model: Model) -> None:
        self.free, self.observed = list(model.free_RVs), list(model.observed_RVs)
        for rv in self.free:
            if kind(rv.owner) == "MvNormalRV":  # Even its starting point would factor the kernel.
                check_dense(f"'{rv.name}'", rv.type.shape[-1] or 0)
        self.values = {rv: model.rvs_to_values[rv] for rv in self.free}
        self.transforms = {rv: model.rvs_to_transforms[rv] for rv in self.free}
        self.given_start = {rv for rv in self.free if model.rvs_to_initial_values[rv] is not None}
        definitions = {rv: model.rvs_to_values[rv] for rv in self.observed}
        for rv, value in self.values.items():
            transform = self.transforms[rv]
            definitions[rv] = transform.backward(value, *rv.owner.inputs) if transform else value
        super().__init__({value: rv for rv, value in self.values.items()}, definitions)
        owners = [*self.free, *self.observed, *model.potentials]
        self.start = starting_point(model)
        self._inlined: dict[Variable, Variable] = {}
        self._rewritten: dict[Variable, Variable] = {}
        self._functions: dict[Variable, Callable[..., Array] | None] = {}
        self.stable = Stabiliser(
            definitions, {self.values[rv] for rv in self.free if self.transforms[rv]}
        )
        self._check_kernels()
        self.terms = dict(zip(owners, model.logp(sum=False) if owners else [], strict=True))
        for rv in (rv for rv in self.free if kind(rv.owner) == "CARRV" and not self.transforms[rv]):
            alpha = rv.owner.op.dist_params(rv.owner)[2]
            if (term := large_map_density(rv, bool(self.depends(alpha)))) is not None:
                [self.terms[rv]] = model.replace_rvs_by_values([term])
        self.weights: dict[Variable, Variable] = {}
        for owner in (*model.potentials, *filter(_is_custom, model.observed_RVs)):
            self._spell_out(model, owner, definitions)

    def _spell_out(
        self, model: Model, owner: Variable, definitions: dict[Variable, Variable]
    ) -> None:
        """Put observed variables in place of a term that is their weighted log likelihood."""
        term = owner
        if owner in definitions:
            term = logp(owner, definitions[owner].astype(owner.dtype))
        found, terms = written_likelihoods(term, self._data_in), []
        for _, _, formula, weights in found:
            terms.append(formula if weights is None else pt.switch(weights, weights * formula, 0))
        if not found or not self._add_up(terms, term):
            return
        del self.terms[owner]
        self.observed = [rv for rv in self.observed if rv is not owner]
        for (rv, y, _, weights), part in zip(found, terms, strict=True):
            rv.name, events = owner.name, [y.shape[-1] for _ in range(rv.owner.op.ndim_supp)]
            definitions[rv] = pt.broadcast_to(y, (*part.shape, *events))
            [self.terms[rv]] = model.replace_rvs_by_values([part])
            self.observed.append(rv)
            self.weights |= {} if weights is None else {rv: weights}

    def _add_up(self, terms: list[Variable], whole: Variable) -> bool:
        """Check a reading here, since the guard will see only its terms."""
        rng = np.random.default_rng(0)
        floats = {name: value for name, value in self.start.items() if value.dtype.kind == "f"}
        moved = {
            name: value + rng.uniform(0, 0.1, value.shape).astype(value.dtype)
            for name, value in floats.items()
        }
        for values in (Values(self, self.start), Values(self, self.start | moved)):
            ours, theirs = sum(np.sum(values[term]) for term in terms), np.sum(values[whole])
            if np.isfinite(theirs) and not np.isclose(ours, theirs, rtol=1e-5):
                return False
        return True

    def _data_in(self, variable: Variable) -> Array | None:
        return None if self.depends(variable) else np.asarray(Values(self, self.start)[variable])

    def _check_kernels(self) -> None:
        """Refuse a large Gaussian process now, because building the log density may factor it."""
        for node in toposort(self.observed):
            if kind(node) == "Dot" and (root := node.inputs[0].owner) and kind(root) == "Cholesky":
                length = len(Values(self, self.start)[node.inputs[1]])
                check_dense(quoted(self.depends(node.inputs[1])), length)

    def data(self) -> list[SharedVariable]:
        """Return the data containers that the log density reads."""
        return shared_inputs(self.terms.values())

    def log_densities(
        self, point: Point, owners: Iterable[Variable], as_compiled: bool = False
    ) -> list[Any]:
        """Return some of the model's own terms at a point.

        ``as_compiled`` applies PyTensor's rewrites first, which is slow and matters only where the
        graph as written overflows.
        """
        givens = {value: np.asarray(point[value.name]) for value in self.values.values()}
        owners = list(owners)
        terms = [self._as_compiled(each) if as_compiled else self.terms[each] for each in owners]
        found = evaluate(terms, givens)
        for number, owner in enumerate(owners):
            if (function := self._backend(owner)) is not None:
                found[number] = function(*(x.astype(value.dtype) for value, x in givens.items()))
        return found

    def _backend(self, owner: Variable) -> Callable[..., Array] | None:
        """Compile a term that adds truth values: one backend takes an or, and another counts."""
        if owner not in self._functions:
            term, function = self.terms[owner], None
            sums = (v for v in ancestors([term]) if v.owner and kind(v.owner) == "Add")
            if any(v.dtype == "bool" and (self.depends(v) or shared_inputs([v])) for v in sums):
                inputs = list(self.values.values())
                function = compile_graph(inputs, term, on_unused_input="ignore")
            self._functions[owner] = function
        return self._functions[owner]

    def _as_compiled(self, owner: Variable) -> Variable:
        if owner not in self._rewritten:
            graph = FunctionGraph(outputs=[self.terms[owner]], copy_inputs=False)
            rewrite_graph(graph, include=("canonicalize", "stabilize", "specialize"))
            [self._rewritten[owner]] = graph.outputs
        return self._rewritten[owner]

    def of_values(self, variable: Variable) -> Variable:
        """Return a graph with the value variables and the data in place of random variables."""
        while found := self.definitions.keys() & ancestors([variable], blockers=self.definitions):
            # A transform's bounds may be other random variables, which the next round replaces.
            swaps = {rv: self.definitions[rv].astype(rv.dtype) for rv in found}
            variable = clone_replace(variable, swaps, rebuild_strict=False)
        return variable

    def inlined(self, variable: Variable) -> Variable:
        """Return the graph that a composite operation, such as ``einsum``, stands for."""
        if variable not in self._inlined:
            self._inlined[variable] = inline(variable)
        return self._inlined[variable]

    def perform(self, node: Apply, inputs: Sequence[Any]) -> list[Any]:
        """Apply one node to values, and say so if an index or a kernel is at fault."""
        try:
            results = perform(node, inputs)
            if kind(node) == "Cholesky" and not np.isfinite(results[0].sum()):
                raise np.linalg.LinAlgError
        except IndexError as error:
            names = quoted(self.depends(node.inputs[0])) or "the model's data"
            raise UnsupportedModelError(
                f"Cannot sample {names}: an index into it is out of range ({error}). Number the "
                "groups from 0, as pandas.factorize does, and give the variable one entry for each."
            ) from None
        except np.linalg.LinAlgError:
            raise UnsupportedModelError(
                "Cannot read the model: a covariance or another matrix in it is not finite and "
                "positive definite. Add a little jitter to the diagonal, as pm.gp.util.stabilize "
                "does."
            ) from None
        return results

    def names(self, variables: Iterable[Variable]) -> list[str]:
        """Return the point's keys for some free variables, in the model's order."""
        chosen = set(variables)
        return [value.name for rv, value in self.values.items() if rv in chosen]


def _is_custom(rv: Variable) -> bool:
    classes = type(rv.owner.op).__mro__
    return any(base.__name__ in ("CustomDistRV", "CustomSymbolicDistRV") for base in classes)


class Values:
    """The values of any graphs at one point, each computed once.

    ``constants`` are those of an earlier point that still hold.
    """

    def __init__(
        self, graph: ModelGraph, point: Point, constants: Mapping[Variable, Any] | None = None
    ) -> None:
        self.graph, self.point = graph, point
        self._asked: set[Variable] = set()
        self.known = {value: np.asarray(point[value.name]) for value in graph.values.values()}
        self.known.update(constants or {})

    def constants(self) -> dict[Variable, Any]:
        """Return the values free of all variables that another point would need again."""
        needed, depends = set(self._asked), self.graph.depends
        for variable in self.known:
            if depends(variable):
                needed.update(self._parents(variable))
        return {v: self.known[v] for v in needed if v in self.known and not depends(v)}

    def _parents(self, variable: Variable) -> Sequence[Variable]:
        return [] if static_shape(variable) else self.graph.parents(variable)

    def __getitem__(self, root: Variable) -> Any:
        known = self.known
        self._asked.add(root)
        for variable in postorder([root], self._parents, known):
            if shape := static_shape(variable):
                known[variable] = np.array(shape)
            elif variable in self.graph.definitions:
                known[variable] = known[self.graph.definitions[variable]]
            elif (node := variable.owner) is None:
                known[variable] = leaf_value(variable)
            else:
                results = self.graph.perform(node, [known[parent] for parent in node.inputs])
                known.update(zip(node.outputs, results, strict=True))
        return known[root]


def static_shape(variable: Variable) -> tuple[int, ...] | None:
    """Return the value of a graph that is a shape, if its type gives that."""
    if variable.owner is None or kind(variable.owner) != "Shape":
        return None
    shape: Any = getattr(variable.owner.inputs[0].type, "shape", (None,))
    return None if None in shape else shape


def inline(variable: Variable) -> Variable:
    """Build the graph that a composite operation stands for."""
    op = variable.owner.op
    outer = dict(zip(op.inner_inputs, variable.owner.inputs, strict=True))
    for node in toposort(op.inner_outputs):
        inputs = [outer.get(parent, parent) for parent in node.inputs]
        copy = Apply(node.op, inputs, [output.type() for output in node.outputs])
        outer.update(zip(node.outputs, copy.outputs, strict=True))
    inner = op.inner_outputs[variable.index]
    return outer.get(inner, inner)


def quoted(variables: Iterable[Variable]) -> str:
    """List some variables' names, for a message."""
    return ", ".join(sorted(f"'{variable.name}'" for variable in variables))
