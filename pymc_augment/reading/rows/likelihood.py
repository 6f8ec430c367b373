"""The rule for a likelihood that is read from its own log density."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc import logp
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.traversal import ancestors

from pymc_augment.compiling import Array
from pymc_augment.errors import UnsupportedModelError
from pymc_augment.families.base import Family
from pymc_augment.families.general import General, Rows
from pymc_augment.reading.dependence import is_discrete
from pymc_augment.reading.evaluate import EVALUATION_ERRORS, kind
from pymc_augment.reading.graph import ModelGraph, Point, Values, quoted
from pymc_augment.reading.outcomes import FamilyTable, Likelihood, Observations, Observed
from pymc_augment.reading.priors.distributions import is_gaussian
from pymc_augment.reading.rows.inputs import Cutter
from pymc_augment.reading.rows.programs import Source, programs_of
from pymc_augment.reading.rows.terms import record_rows
from pymc_augment.tape.reverse.ledger import CannotRecord
from pymc_augment.tape.rows import RowProgram

_PROBES = 200  # Of the predictors and the shapes, for an outcome that no parameters can explain.
_LEAST_COMPARED = -50.0  # A mean log likelihood below which two spellings may round apart.


@dataclass(frozen=True, eq=False)
class AnyRows(Likelihood):
    """Rows with one predictor. ``rv`` is an observed variable or a Potential."""

    programs: tuple[RowProgram, ...] = ()

    outcome = "general"
    via_probability = False
    is_read_whole = True

    @property
    def count(self) -> int:
        """How many rows it has."""
        return sum(program.rows.size for program in self.programs)

    def outcome_shape(self, values: Values) -> tuple[int, ...]:
        return (self.count,)

    def observe(self, rows: Observations, data: Observed) -> list[Observed]:
        count = len(self.etas)
        return [
            data._replace(givens={"programs": self.programs, "number": number, "count": count})
            for number in range(count)
        ]

    def magnitudes(self, family: Family, shape: Array) -> Array:
        return np.zeros(family.rows)

    def doubts(self, values: Values, theirs: Array) -> Array | float:
        """The digits that its sums may lose, which in a far tail are all."""
        if not theirs.sum() > _LEAST_COMPARED * self.count:
            return np.nan
        graph = values.graph
        behind = ancestors([graph.terms[self.rv]], blockers=[])
        added = {
            v for s in behind if s.owner and kind(s.owner) in ("Add", "Sub") for v in s.owner.inputs
        }
        sizes = [np.abs(np.nan_to_num(values[v], posinf=0, neginf=0)) for v in added]
        return float(sum(np.sum(size) * max(self.count // max(size.size, 1), 1) for size in sizes))


class SeveralPredictors(AnyRows):
    """Rows with a few predictors each."""

    joint = Rows


TABLE: FamilyTable = {
    (rule, "any"): lambda data: General(shape=data.shape, **data.givens)
    for rule in (AnyRows, SeveralPredictors)
}


def read_rows(graph: ModelGraph, point: Point) -> dict[Variable, Likelihood | str]:
    """Read each observed variable and Potential, or say why its rows cannot be."""
    values = Values(graph, point)
    cutter, found = Cutter(graph, values), dict[Variable, Any]()
    for owner, term in graph.terms.items():
        if owner in graph.values or not graph.depends(term):
            continue
        try:
            found[owner] = _read(owner, graph, values, cutter)
        except (CannotRecord, *EVALUATION_ERRORS) as error:
            if isinstance(error, UnsupportedModelError):
                raise
            found[owner] = f"'{owner.name}' is not a sum over rows that can be read: {error}"
    return _alike(graph, found)


def _read(owner: Variable, graph: ModelGraph, values: Values, cutter: Cutter) -> AnyRows:
    if not graph.depends(graph.terms[owner]) <= set(graph.free) or "Minibatch" in kind(owner.owner):
        raise CannotRecord("it is a minibatch, or has other randomness")
    if graph.lengths(term := _written(owner, graph)):
        raise CannotRecord("a variable sets its length")
    inputs = cutter.cut(term, rows=_about_how_many(owner, term, graph, values))
    if discrete := [v for v in (*inputs.predictors, *inputs.shapes) if is_discrete(v)]:
        raise CannotRecord(f"the discrete {quoted(graph.depends(*discrete))} enters it")
    if not inputs.predictors:
        raise CannotRecord("it has no predictor with a normal or a similar prior")
    recorded = record_rows(graph, values, term, inputs)
    if not recorded.rows.size:
        raise CannotRecord("it has no rows")
    programs, sources = programs_of(recorded)
    if not sources:
        raise CannotRecord("no predictor changes it")
    shapes = {f"parameter {n + 1}": shape for n, shape in enumerate(inputs.shapes)}
    etas = tuple(_by_row(inputs.predictors[source.graph], source) for source in sources)
    rule = AnyRows if len(etas) == 1 else SeveralPredictors
    found = rule(owner, "any", etas, shapes, recode=_no_values, programs=tuple(programs))
    coefficients = (rv for rv in graph.depends(*etas) if is_gaussian(rv, graph))
    if owner not in graph.definitions and found.count <= sum(
        np.size(values[c]) for c in coefficients
    ):
        raise CannotRecord("it has no more rows than coefficients, as a prior or a constraint has")
    if not np.isfinite(values[graph.terms[owner]]).all():
        _check_outcomes(found, recorded.shapes.size)
    return found


def _no_values(owner: Variable) -> Variable:
    return pt.zeros(0)


def _written(owner: Variable, graph: ModelGraph) -> Variable:
    """Return a term as a graph of the model's random variables, which the affine reader knows."""
    if owner not in graph.definitions:
        return owner
    # PyMC may copy the graph to derive a density, so the parents wait outside it.
    behind = ancestors(owner.owner.inputs, blockers=graph.definitions)
    stand_ins = {rv: rv.type() for rv in behind if rv in graph.definitions}
    # Under PyMC 5, graph_replace fails where some parents are behind others.
    alone = clone_replace(owner, stand_ins) if stand_ins else owner
    term = logp(alone, graph.definitions[owner], warn_rvs=False)
    term = graph_replace(term, {stand_in: rv for rv, stand_in in stand_ins.items()}, strict=False)
    weights = graph.weights.get(owner)
    return term if weights is None else pt.switch(weights, weights * term, 0)


def _about_how_many(owner: Variable, term: Variable, graph: ModelGraph, values: Values) -> int:
    """Return the rows of a term, or if it is their sum, the length of its longest vector."""
    if (size := np.size(values[term])) > 1:
        return size
    behind = (v for v in ancestors([term], blockers=graph.definitions) if graph.depends(v))
    return max(max(np.shape(values[v]), default=1) for v in behind if hasattr(v.type, "ndim"))


def _by_row(predictor: Variable, source: Source) -> Variable:
    is_read = source.entries >= 0
    entries = np.where(is_read, source.entries, source.entries[is_read][0])
    # A row that reads none may have any. Its own keeps a design whole.
    rows = np.arange(entries.size)
    if np.array_equal(entries[is_read], rows[is_read]):
        entries = np.where(is_read, entries, np.minimum(rows, entries.max()))
    return predictor.ravel()[entries]


def _check_outcomes(found: AnyRows, shapes: int) -> None:
    """Raise for a row that has no density whatever the parameters are."""
    family, rng = (
        General(found.programs, np.zeros(shapes), count=len(found.etas)),
        np.random.default_rng(0),
    )
    suspects = np.arange(family.rows)
    for probe in range(_PROBES):
        size = 10.0 ** (probe % 10 - 1)
        signs = rng.choice([-1, 1], len(found.etas) + shapes) * rng.uniform(
            0.5, 2, len(found.etas) + shapes
        )
        eta = np.broadcast_to(
            size * signs[shapes:, None, None], (len(found.etas), 1, suspects.size)
        )
        shape = (size if probe % 20 < 10 else 1) * signs[None, :shapes]
        suspects = suspects[np.isinf(family.take(suspects).at(eta, shape)[0])]
        if not suspects.size:
            return
    if suspects.size < family.rows:
        raise UnsupportedModelError(
            f"Cannot sample '{found.rv.name}': row {suspects[0]} has no density under any "
            "parameters, so its outcome is outside the support, or some of its data are NaN. "
            "Correct or drop that row. For shares of 0 or 1, use a model that allows them."
        )


def _alike(graph: ModelGraph, found: dict[Variable, Any]) -> dict[Variable, Likelihood | str]:
    """Give idle predictors to those with fewer than the others, so that they can share a block."""
    most = max((len(each.etas) for each in found.values() if isinstance(each, AnyRows)), default=0)
    for owner, each in found.items():
        if isinstance(each, AnyRows) and len(each.etas) < most:
            etas = (*each.etas, *(pt.zeros(each.count) for _ in range(most - len(each.etas))))
            found[owner] = SeveralPredictors(**vars(replace(each, etas=etas)))
    return found
