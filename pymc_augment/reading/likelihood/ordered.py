"""Ordered outcomes, whose probabilities are differences of one CDF at cut-points less eta."""

from collections.abc import Iterator
from itertools import accumulate

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_augment.compiling import Array
from pymc_augment.reading.affine.flatten import entries_of
from pymc_augment.reading.affine.interpreter import Interpreter
from pymc_augment.reading.affine.tensor import Affine
from pymc_augment.reading.graph import Unreadable
from pymc_augment.reading.likelihood.algebra import CDFS, ONE, Cdf, Form, as_cdf, fold_odds, product
from pymc_augment.reading.likelihood.binomial import Binary, Thresholded
from pymc_augment.reading.likelihood.distributions import scalars
from pymc_augment.reading.likelihood.entries import Entries
from pymc_augment.reading.likelihood.predictors import Predictors
from pymc_augment.reading.likelihood.rebuilding import axes_of
from pymc_augment.reading.likelihood.refusals import Refusal, refuse_clipping, refuse_cloglog
from pymc_augment.reading.limits import MOST_SCALES, SMALL, check_levels
from pymc_augment.reading.outcomes import CUTPOINTS, Observations
from pymc_augment.tape.tape import ZERO

_LEAST_ROWS = 20  # For each set of cut-points, on average, if there are many sets.


class Ordered(Thresholded):
    """Levels with P(y <= k) = F(cutpoints[k] - eta)."""

    outcome = "ordered"

    def choose_rows(self, rows: Observations, reader: Interpreter) -> Array | None:
        """Where cut-points differ by row, sort the rows into an outcome for each set of them."""
        registers = reader.registers(self.shapes[CUTPOINTS], CUTPOINTS)
        check_levels(rows.name, (count := registers.shape[-1]) + 1, rows.entries)
        rows.shape = rows.cutpoints = registers
        if registers.ndim == 1:
            return None
        by_row = rows.spread(Affine.of_registers(registers), count).registers(reader.recorder)
        sets, which = np.unique(by_row.reshape(-1, count), axis=0, return_inverse=True)
        if len(sets) > max(MOST_SCALES, rows.entries / _LEAST_ROWS):
            raise Unreadable(
                rows.owned,
                f"the cut-points of '{rows.name}' differ from row to row, and not by a few groups; "
                "for slopes that differ by level, see CumulativeRegression",
            )
        rows.shape = rows.cutpoints = sets
        rows.counts = np.bincount(which.ravel()).tolist()
        return np.argsort(which.ravel(), kind="stable")

    def read_shapes(self, rows: Observations, reader: Interpreter, anchor: bool) -> None:
        """If the first cut-point is free by itself, move it into the predictor."""
        recorder, graph = reader.recorder, self.shapes[CUTPOINTS]
        assert rows.cutpoints is not None
        if not anchor or not recorder.is_owned(rows.cutpoints[..., 0]).any():
            return
        if rows.cutpoints.ndim > 1:
            if len(firsts := rows.cutpoints[:, :1]) <= SMALL:
                gaps = recorder.apply("sub", rows.cutpoints, firsts)
                shift = Affine.of_registers(np.repeat(firsts, rows.lengths)).scaled(-1.0)
                rows.shape = np.where(np.arange(gaps.shape[1]) > 0, gaps, ZERO)
                rows.predictors = [rows.predictors[0] + shift]
            return
        cutpoints = reader.read(graph)
        first = cutpoints.view(lambda array: array[0, ...]).scaled(-1.0)
        entries = entries_of(cutpoints + first, recorder)
        gains, which = np.unique(entries.gain, return_inverse=True)
        weights = np.zeros((cutpoints.size, gains.size))
        np.add.at(weights, (entries.target, which), entries.weight)
        products = recorder.apply("mul", recorder.constants(weights), gains)
        gaps = np.array([recorder.total(row[row != ZERO]) for row in products])
        if recorder.hypers_behind(rows.cutpoints[:1]) - recorder.hypers_behind(gaps):
            shift = Affine.of_registers(rows.cutpoints[0, ...]).scaled(-1.0)
            rows.shape, rows.predictors = gaps, [rows.predictors[0] + shift]


def read_ordered(rv: Variable, cdfs: list[Cdf], predictors: Predictors, ndim: int) -> Thresholded:
    """Write each P(y <= k) in terms of cut-points and one predictor."""
    link, _, nu = cdfs[0]
    eta, cutpoints = _split_edges([found.argument for found in cdfs], predictors, ndim)
    if cutpoints is None:
        return Binary(rv, link, (eta,), givens=scalars(predictors, nu=nu))
    return Ordered(rv, link, (eta,), {CUTPOINTS: cutpoints}, scalars(predictors, nu=nu))


def cumulative_cdfs(columns: list[Form]) -> list[Cdf]:
    """Prove that P(y <= k) is one CDF for every level but the last, where it is 1."""
    refuse_clipping(columns)
    columns = [fold_odds(column) for column in columns]
    if not any(column.has(*CDFS) for column in columns):
        refuse_cloglog(columns[0])
        raise Refusal(
            "its probabilities are neither a softmax over the last axis nor differences of a "
            "probit, t or logit CDF",
            "If they equal either, use logit_p=, pm.OrderedProbit or pm.OrderedLogistic",
        )
    *partial_sums, total = accumulate(columns)
    cdfs = [found for partial in partial_sums if (found := as_cdf(partial))]
    if total != ONE or len(cdfs) < len(partial_sums):
        raise Refusal(
            "its probabilities are neither a softmax nor differences of one CDF that add up to 1 "
            "(a lapse rate, a sequential model or finite outer edges, say)",
            "If P(y <= k) equals F(cutpoints[k] - eta), write it so, with infinite outer edges",
        )
    if len({(found.link, found.nu) for found in cdfs}) > 1:
        raise Refusal("its levels have different links")
    return cdfs


def _split_edges(
    edges: list[Form], predictors: Predictors, ndim: int
) -> tuple[Variable, Variable | None]:
    """Write each edge as cutpoints[k] - eta, and return eta and the cut-points.

    One edge with no vector of cut-points behind it is a binary outcome, and has None for them.
    """
    scale = _common_scale(edges)
    unscaled = [
        sum((Form([term]) / scale for term in edge.terms.items()), Form()) for edge in edges
    ]

    def rescaled(tensor: Variable, by_level: bool = False) -> Variable:
        if scale == ONE:
            return tensor
        divides = all(n < 0 for _, n in scale.as_term()[0])
        factor = predictors.build(scale**-1 if divides else scale, ndim if axes_of(scale) else 0)
        factor = factor[..., None] if by_level and factor.ndim else factor
        return tensor / factor if divides else tensor * factor

    if written := list(_written_cutpoints(unscaled, predictors)):
        # The innermost vector leaves every intercept to eta; outer ones may add only numbers.
        innermost = written[0][2]
        vector, factor, eta = [w for w in written if (w[2] - innermost).number is not None][-1]
        cutpoints = vector if factor == 1 else pt.constant(factor, dtype="float64") * vector
        return rescaled(predictors.build(eta, ndim)), rescaled(cutpoints, by_level=True)
    if len(edges) == 1:
        return predictors.build(-edges[0], ndim), None

    first = unscaled[0].terms.items()
    shared = Form((m, c) for m, c in first if m and all(e.terms.get(m) == c for e in unscaled))
    cuts = [edge - shared for edge in unscaled]
    built = [predictors.build(cut, ndim if any(map(axes_of, cuts)) else 0) for cut in cuts]
    cutpoints = pt.stack(pt.broadcast_arrays(*built) if built[0].ndim else built, axis=-1)
    return rescaled(predictors.build(-shared, ndim)), rescaled(cutpoints, by_level=True)


def _common_scale(edges: list[Form]) -> Form:
    """Return the factor that multiplies every term of every edge."""
    monomials = [set(monomial) for edge in edges for monomial in edge.terms]
    common = set.intersection(*monomials) if monomials else set()
    return product(
        (atom, n)
        for atom, n in common
        # With a single edge, c - eta itself is common to all.
        if (len(edges) > 1 or not axes_of(product([(atom, n)])))
        and (n < 0 or atom.kind != "bracket")
    )


def _written_cutpoints(
    edges: list[Form], predictors: Predictors
) -> Iterator[tuple[Variable, float, Form]]:
    """Yield each vector v of the user's with edges[k] = factor * v[k] - eta, and those two."""
    for vector in list(predictors.vectors):
        if predictors.tracer.length(vector, 0) != len(edges):
            continue
        cuts = [predictors.form(Entries.of(vector, (k,))) for k in range(len(edges))]
        if len(edges) > 1:
            factor = (edges[-1] - edges[0]).multiple_of(cuts[-1] - cuts[0]) or 1.0
        else:
            factor = (edges[0].multiple_of(cuts[0]) or 0.0) if cuts[0].terms else 1.0
            if factor <= 0:
                continue  # An intercept, not a cut-point.
        etas = [cut.scaled(factor) - edge for cut, edge in zip(cuts, edges, strict=True)]
        if len(set(etas)) == 1:
            yield vector, factor, etas[0]
