"""Decide which variables a step takes, by reading the model and giving up what cannot be read."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import permutations

from pymc.logprob.transforms import LogTransform, SimplexTransform
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_augment.errors import UnsupportedModelError
from pymc_augment.reading.claims import claimant
from pymc_augment.reading.component import Component, Part
from pymc_augment.reading.evaluate import EVALUATION_ERRORS, kind
from pymc_augment.reading.graph import ModelGraph, NotAffine, Point, Unreadable, Values, quoted
from pymc_augment.reading.layout.shrinkage import NOT_A_SWITCH
from pymc_augment.reading.likelihood.distributions import read_likelihood
from pymc_augment.reading.limits import LEAST_LOCAL
from pymc_augment.reading.outcomes import CUTPOINTS, FREEDOM, FamilyTable, Likelihood, accepts
from pymc_augment.reading.priors.coefficient import Sums
from pymc_augment.reading.priors.distributions import distribution, is_gaussian
from pymc_augment.reading.priors.zero_sum import OtherSums

Likelihoods = dict[Variable, Likelihood | str]
"""Each outcome's likelihood, or why it has none that can be augmented."""

_JOINING = "Mul", "TrueDiv", "Dot", "Pow"
_NO_ROLE = "it is a shape or a prior's parameter, and the step takes nothing in the predictor"
# As hyperparameters their entries would move one at a time, against strong correlations.
_FIELDS = ("ICARRV", "CARRV")


def _unevaluable(names: str, error: Exception) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"Cannot sample {names}: the graph fails at the starting point ({error}). Check the shapes "
        "of the data and the variables; model.debug() evaluates each term."
    )


def read_likelihoods(graph: ModelGraph, point: Point) -> Likelihoods:
    """Read every observed variable, and every free one that may be a missing outcome."""
    values = Values(graph, point)
    starts = {rv: values[rv] for rv in graph.free}
    found: Likelihoods = {}
    for rv in (
        *graph.observed,
        *(rv for rv in graph.free if not _is_continuous(rv) or _is_unseen(rv, graph)),
    ):
        if not graph.depends(graph.terms[rv]) <= set(graph.free):
            found[rv] = _is_random(rv)
            continue
        if type(rv.owner.op).__module__.startswith("pymc_augment.") and rv not in graph.observed:
            found[rv] = (
                f"it enters '{rv.name}', which is part of a CumulativeRegression; only "
                "OrdinalJumpStep reads that"
            )
            continue
        try:
            found[rv] = replace(read_likelihood(rv, starts), weights=graph.weights.get(rv))
        except UnsupportedModelError as error:
            found[rv] = str(error).replace("Cannot", "cannot", 1).rstrip(".")
    return found


def _is_random(owner: Variable) -> str:
    return f"'{owner.name}' is a minibatch or has other randomness; use all the rows"


def _is_unseen(rv: Variable, graph: ModelGraph) -> bool:
    """Say whether a variable is like an observed one, and nothing depends on it."""
    op, transform = rv.owner.op, graph.transforms[rv]
    is_positive = distribution(rv) in ("LogNormalRV", "GammaRV", "ExponentialRV")
    return (
        isinstance(op, RandomVariable)
        and any(type(other.owner.op) is type(op) for other in graph.observed)
        and (transform is None or (isinstance(transform, LogTransform) and is_positive))
        and not any(
            rv in graph.depends(term) for owner, term in graph.terms.items() if owner is not rv
        )
    )


def in_potential(potential: Variable) -> str:
    """Say why a variable that reaches a Potential is not taken."""
    return (
        f"it reaches the Potential '{potential.name}', and the steps read one only as a sum of "
        "w * pm.logp(dist, y) and of log CDFs or log survivals, with data for w and y"
    )


def _indicators(
    graph: ModelGraph, likelihoods: Likelihoods, table: FamilyTable
) -> Iterator[Variable]:
    """Yield the Bernoulli variables that may switch the coefficients of an observed outcome."""
    found = (read for rv in graph.observed if isinstance(read := likelihoods[rv], Likelihood))
    behind = graph.depends(*(eta for read in found if accepts(table, read) for eta in read.etas))
    behind |= graph.depends(*(graph.terms[rv] for rv in behind if is_gaussian(rv, graph)))
    return (rv for rv in behind if distribution(rv) == "BernoulliRV")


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
        self._table, self._point, self._accelerate = table, point, accelerate
        refused: set[Variable] = set()
        while True:
            # What was given up while a discrete variable was tried may be taken without it.
            indicators = set(_indicators(graph, likelihoods, table)).intersection(allowed) - refused
            self._start(indicators)
            if not (failed := self._settle()):
                break
            refused |= failed
        self.reasons |= {rv: NOT_A_SWITCH for rv in refused if rv not in self.taken}

    def _start(self, indicators: set[Variable]) -> None:
        graph, allowed, self._indicators = self._graph, self._allowed, indicators
        self._accepted = {
            rv: found
            for rv, found in self._likelihoods.items()
            if isinstance(found, Likelihood)
            and accepts(self._table, found)
            and rv not in indicators
        }
        self.reasons: dict[Variable, str] = {}
        self._not_affine: dict[Variable, str] = {}
        self._shaping = graph.depends(
            *(v for found in self._accepted.values() for v in found.parameters)
        )
        self._sums = {rv: list(Sums) for rv in graph.free}  # The ways that are left to try.
        for found in self._accepted.values():
            counts = (given for key, given in found.givens.items() if key != FREEDOM)
            self._give_up(graph.depends(*counts), "it sets a number of trials, or a limit")
        parents = (graph.depends(term) - {owner} for owner, term in graph.terms.items())
        drawable = {rv for rv in self._accepted if isinstance(rv.owner.op, RandomVariable)}
        for owner, term in graph.terms.items():
            if not (behind := graph.depends(term)) <= set(graph.free):
                self._give_up(behind.intersection(graph.free), _is_random(owner))
        for rv in graph.free:
            if step := claimant(rv):
                self._give_up([rv], f"{step}, a step of another package, claims it")
        self._missing = drawable.intersection(allowed).difference(self.reasons, *parents)

    def _settle(self) -> set[Variable]:
        """Give variables up until the rest can be read. Return the indicators that are not."""
        read: dict[Part, Component] = {}
        reading = self._table, self._point, self._accelerate
        while not (failed := self._indicators.intersection(self.reasons)):
            try:
                parts = list(self._parts(*self._candidates()))
                for part in parts:
                    if part not in read:
                        read[part] = Component(self._graph, part, *reading, True)
                    self._check_company(read[part])
                self.components = [read[part] for part in parts]
                return self._indicators.difference(self.taken)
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
        return failed

    @property
    def taken(self) -> list[Variable]:
        """The variables that the step samples, in the model's order."""
        owned = {rv for c in self.components for rv in c.part.variables}
        return [rv for rv in self._graph.free if rv in owned]

    def _give_up(self, variables: Collection[Variable], reason: str) -> None:
        for rv in variables:
            first = self._not_affine.get(rv, reason)
            self.reasons.setdefault(rv, reason if first == reason else f"{first}; and {reason}")

    def _check_company(self, component: Component) -> None:
        """Leave a parameter to NUTS if it acts together with one that had to be left to it."""
        graph, inner = self._graph, set(component.inner_variables)
        left = {rv for rv in self.reasons if _is_continuous(rv)}
        graphs = [root for found in component.part.likelihoods for root in found.graphs]
        graphs += [root for rv in component.part.gaussians for root in rv.owner.inputs]
        for variable in ancestors(graphs, graph.definitions) if inner and left else ():
            if (node := variable.owner) and kind(node) in _JOINING:
                for factor, other in permutations(node.inputs, 2):
                    if (culprits := graph.depends(factor) & inner) and (
                        with_ := graph.depends(other) & left
                    ):
                        raise Unreadable(
                            culprits, f"it acts together with {quoted(with_)}, which is left"
                        )

    def _candidates(self) -> tuple[list[Variable], list[Variable]]:
        """Follow the likelihoods up through the priors. Above a hyperparameter, all are such."""
        graph, gaussians, hypers = self._graph, set[Variable](), set[Variable]()
        found = (graph.depends(*likelihood.graphs) for likelihood in self._accepted.values())
        waiting = [(rv, False) for behind in found for rv in behind]
        while waiting:
            rv, is_above = waiting.pop()
            if rv in self.reasons or rv in hypers or rv not in self._allowed:
                continue
            is_plain = not (is_above or rv in self._not_affine or rv in self._shaping)
            if rv in gaussians and is_plain or not (_is_continuous(rv) or rv in self._indicators):
                continue
            is_plain = is_plain and is_gaussian(rv, graph)
            if not is_plain and distribution(rv) in _FIELDS:
                raise Unreadable([rv], "it is a field that does not enter the predictor linearly")
            gaussians.discard(rv)
            (gaussians if is_plain else hypers).add(rv)
            parents = graph.depends(graph.terms[rv], *rv.owner.inputs) - {rv}
            waiting += [(parent, not is_plain) for parent in parents]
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
                # The parent of a prior that other data inform too can go on the tape with them.
                direct = graph.depends(
                    *(g for accepted in self._accepted.values() for g in accepted.graphs)
                )
                error = (
                    Unreadable if culprits & direct or owner not in graph.observed else NotAffine
                )
                raise error(culprits, self._unaccounted(owner))
            if variables:
                joined = variables.union(*(s for s in sets if s & variables))
                sets = [*(s for s in sets if not s & variables), joined]
        for members in sorted(sets, key=lambda s: min(map(graph.free.index, s))):
            terms = [owner for owner, variables in touched.items() if variables & members]
            missing = [owner for owner in terms if owner in self._missing]
            if all(owner in missing for owner in terms if owner in self._accepted):
                missing = []  # With no observed row, they are all that there is to augment.
            part = Part(
                tuple(rv for rv in gaussians if rv in members),
                tuple(rv for rv in hypers if rv in members),
                tuple(self._accepted[o] for o in terms if o in self._accepted and o not in missing),
                tuple(o for o in terms if o not in self._accepted and o not in gaussians),
                tuple(self._sums[rv][0] for rv in gaussians if rv in members),
                tuple(self._accepted[owner] for owner in missing),
                tuple(rv for rv in hypers if rv in members and self._may_be_shares(rv)),
            )
            predicts = any(graph.depends(*found.etas) & members for found in part.likelihoods)
            if not (predicts or any(CUTPOINTS in found.shapes for found in part.likelihoods)):
                raise Unreadable(members, _NO_ROLE)
            yield part

    def _may_be_shares(self, rv: Variable) -> bool:
        value = self._point[self._graph.values[rv].name]
        return (
            distribution(rv) == "DirichletRV"
            and type(self._graph.transforms[rv]) is SimplexTransform
            and self._sums[rv][0] is Sums.CONSTRAINED
            and value.ndim == 1
            and value.size + 1 >= LEAST_LOCAL
        )

    def _unaccounted(self, owner: Variable) -> str:
        found = self._likelihoods.get(owner)
        if isinstance(found, Likelihood):
            return f"it also enters '{owner.name}', whose likelihood belongs to another step"
        if found is not None:
            return found
        if owner in self._graph.values:
            return f"it enters the prior of '{owner.name}', which the step does not take"
        return in_potential(owner)
