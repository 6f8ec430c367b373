"""Decide which variables a step takes, by reading the model and giving up what cannot be read."""

from collections.abc import Collection, Iterator
from itertools import permutations

from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.variable import TensorVariable

from pymc_augment.errors import UnsupportedModelError
from pymc_augment.reading.component import Component, Part
from pymc_augment.reading.evaluate import EVALUATION_ERRORS, kind
from pymc_augment.reading.graph import ModelGraph, NotAffine, Point, Unreadable, Values, quoted
from pymc_augment.reading.likelihood.distributions import read_likelihood
from pymc_augment.reading.limits import ROW_BY_ROW
from pymc_augment.reading.outcomes import CUTPOINTS, FamilyTable, Likelihood, accepts
from pymc_augment.reading.priors.coefficient import Sums
from pymc_augment.reading.priors.distributions import degrees_of_freedom, distribution, is_gaussian
from pymc_augment.reading.priors.zero_sum import OtherSums
from pymc_augment.reading.roles import NO_ROLE

Likelihoods = dict[Variable, Likelihood | str]
"""Each outcome's likelihood, or why it has none that can be augmented."""

_COEFFICIENT_PRIORS = "Normal", "MvNormal", "ZeroSumNormal", "StudentT", "Cauchy", "Laplace", "Flat"
# As hyperparameters their entries would move one at a time, against strong correlations.
_FIELDS = {
    "ICARRV": "an ICAR field, whose sparse precision the steps do not read",
    "CARRV": "a CAR field, whose sparse precision the steps do not read",
}


def _unevaluable(names: str, error: Exception) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"Cannot sample {names}: the graph fails at the starting point ({error}). Check the shapes "
        "of the data and the variables; model.debug() evaluates each term."
    )


def read_likelihoods(graph: ModelGraph, point: Point) -> Likelihoods:
    """Read every observed variable, and every discrete one, since it may be a missing outcome."""
    values = Values(graph, point)
    starts = {rv: values[rv] for rv in graph.free}
    found: Likelihoods = {}
    for rv in (*graph.observed, *(rv for rv in graph.free if not _is_continuous(rv))):
        if not graph.depends(graph.terms[rv]) <= set(graph.free):
            found[rv] = f"'{rv.name}' is a minibatch or has other randomness; use all the rows"
            continue
        if type(rv.owner.op).__module__.startswith("pymc_augment."):
            found[rv] = (
                f"it enters '{rv.name}', which is part of a CumulativeRegression; only "
                "OrdinalJumpStep reads one, and it takes only that regression's own variables"
            )
            continue
        try:
            found[rv] = read_likelihood(rv, starts)
        except UnsupportedModelError as error:
            found[rv] = str(error).replace("Cannot", "cannot", 1).rstrip(".")
    return found


def in_potential(potential: Variable) -> str:
    """Say why a variable that reaches a Potential is not taken."""
    return (
        f"it reaches the Potential '{potential.name}', and the steps read only priors and observed "
        "variables. If that is a likelihood with whole-number weights w, repeat each row w times, "
        "or observe w * y from pm.Binomial(n=w) in place of a Bernoulli"
    )


def _other_prior(rv: Variable) -> str:
    name = type(rv.owner.op).__name__.removesuffix("RV").strip("_")
    name += " with a transform" if name in _COEFFICIENT_PRIORS else ""
    return (
        f"its prior, {name}, is not one that the steps take for a coefficient (such as "
        f"{', '.join(_COEFFICIENT_PRIORS)}), and it is the scale of none that this step takes"
    )


def _is_continuous(rv: Variable) -> bool:
    return rv.type.dtype.startswith("float")


class Selection:
    """The most of ``allowed`` that a step with these families can sample exactly.

    Attributes
    ----------
    components : list of Component
        The parts that it takes, which are independent given the other variables.
    reasons : dict
        Why each variable that reaches a likelihood of the step's kind is not taken.
    """

    def __init__(
        self,
        graph: ModelGraph,
        likelihoods: Likelihoods,
        table: FamilyTable,
        allowed: Collection[Variable],
        point: Point,
        accelerate: bool,
    ) -> None:
        self._graph, self._likelihoods, self._allowed = graph, likelihoods, allowed
        self._accepted = {
            rv: found
            for rv, found in likelihoods.items()
            if isinstance(found, Likelihood) and accepts(table, found)
        }
        self.reasons: dict[Variable, str] = {}
        self._not_affine: dict[Variable, str] = {}
        self._shaping = graph.depends(
            *(v for found in self._accepted.values() for v in found.shapes.values())
        )
        self._sums = {rv: list(Sums) for rv in graph.free}  # The ways that are left to try.
        for found in self._accepted.values():
            self._give_up(
                graph.depends(*found.givens.values()), "it is a link's degrees of freedom or trials"
            )
        for rv in graph.free:
            if not isinstance(rv, TensorVariable):
                self._give_up([rv], "it is from pymc.dims; use the distribution in pymc, with dims")
                continue
            if distribution(rv) in _FIELDS:
                self._give_up([rv], f"its prior is {_FIELDS[distribution(rv)]}")
            self._give_up(
                graph.depends(*degrees_of_freedom(rv)), "it is a prior's degrees of freedom"
            )
        read: dict[Part, Component] = {}
        while True:
            try:
                parts = list(self._parts(*self._candidates()))
                for part in parts:
                    if part not in read:
                        read[part] = Component(graph, part, table, point, accelerate, True)
                self.components = [read[part] for part in parts]
                return
            except OtherSums as error:
                for rv in error.culprits:
                    del self._sums[rv][0]
                self._give_up([rv for rv in error.culprits if not self._sums[rv]], error.reason)
            except NotAffine as error:
                self._not_affine.update(dict.fromkeys(error.culprits, error.reason))
            except Unreadable as error:
                if not error.culprits - self.reasons.keys():
                    raise UnsupportedModelError(f"Cannot read the model: {error}.") from None
                self._give_up(error.culprits, error.reason)
            except UnsupportedModelError:
                raise
            except EVALUATION_ERRORS as error:
                raise _unevaluable(quoted([*part.gaussians, *part.hypers]), error) from error

    @property
    def taken(self) -> list[Variable]:
        """The variables that the step samples, in the model's order."""
        owned = {rv for c in self.components for rv in (*c.part.gaussians, *c.part.hypers)}
        return [rv for rv in self._graph.free if rv in owned]

    def _give_up(self, variables: Collection[Variable], reason: str) -> None:
        for rv in variables:
            if rv not in self.reasons:
                vague = reason in (NO_ROLE, ROW_BY_ROW) and self._is_other_coefficient(rv)
                self.reasons[rv] = self._not_affine.get(rv, _other_prior(rv) if vague else reason)

    def _is_other_coefficient(self, rv: Variable) -> bool:
        """Say whether a variable that is not Gaussian enters a predictor apart from any that is."""
        graph = self._graph
        if is_gaussian(rv, graph) or rv in self._shaping:
            return False
        gaussians = set(self._candidates()[0])
        if any(rv in graph.depends(*other.owner.inputs) for other in gaussians):
            return False
        etas = [eta for found in self._accepted.values() for eta in found.etas]
        for variable in ancestors(etas, graph.definitions):
            if (node := variable.owner) and kind(node) in ("Mul", "TrueDiv", "Dot"):
                for own, other in permutations(node.inputs, 2):
                    if rv in graph.depends(own) and graph.depends(other) & gaussians:
                        return False
        return True

    def _candidates(self) -> tuple[list[Variable], list[Variable]]:
        """Follow the likelihoods up through Gaussian priors, to the first of other kinds."""
        graph, gaussians, hypers = self._graph, set(), set()
        waiting = [rv for found in self._accepted.values() for rv in graph.depends(*found.graphs)]
        while waiting:
            rv = waiting.pop()
            if rv in self.reasons or rv in gaussians or rv not in self._allowed:
                continue
            if is_gaussian(rv, graph) and rv not in self._not_affine and rv not in self._shaping:
                gaussians.add(rv)
                waiting += graph.depends(graph.terms[rv], *rv.owner.inputs)
            elif _is_continuous(rv):
                hypers.add(rv)
        return [rv for rv in graph.free if rv in gaussians], [
            rv for rv in graph.free if rv in hypers
        ]

    def _parts(self, gaussians: list[Variable], hypers: list[Variable]) -> Iterator[Part]:
        graph, owned = self._graph, {*gaussians, *hypers}
        touched = {owner: graph.depends(term) & owned for owner, term in graph.terms.items()}
        for rv, found in self._accepted.items():
            # PyMC may have simplified a variable out of the term.
            touched[rv] |= graph.depends(*found.graphs) & owned
        for rv in owned:
            touched[rv] |= {rv}  # A flat prior's term does not depend on its value.
        for rv in gaussians:
            touched[rv] |= graph.depends(*rv.owner.inputs) & owned
        sets: list[frozenset[Variable]] = []
        for owner, variables in touched.items():
            accounted = owner in self._accepted or owner in gaussians
            if not accounted and (culprits := variables.intersection(gaussians)):
                raise Unreadable(culprits, self._unaccounted(owner))
            if variables:
                joined = variables.union(*(s for s in sets if s & variables))
                sets = [*(s for s in sets if not s & variables), joined]
        for members in sorted(sets, key=lambda s: min(map(graph.free.index, s))):
            terms = [owner for owner, variables in touched.items() if variables & members]
            part = Part(
                tuple(rv for rv in gaussians if rv in members),
                tuple(rv for rv in hypers if rv in members),
                tuple(self._accepted[owner] for owner in terms if owner in self._accepted),
                tuple(o for o in terms if o not in self._accepted and o not in gaussians),
                tuple(self._sums[rv][0] for rv in gaussians if rv in members),
            )
            if not part.gaussians and all(CUTPOINTS not in f.shapes for f in part.likelihoods):
                raise Unreadable(members, NO_ROLE)
            yield part

    def _unaccounted(self, owner: Variable) -> str:
        found = self._likelihoods.get(owner)
        if isinstance(found, Likelihood):
            return f"it also enters '{owner.name}', whose likelihood belongs to another step"
        if found is not None:
            return found
        if owner in self._graph.values:
            return f"it enters the prior of '{owner.name}', which the step does not take"
        return in_potential(owner)
