"""Read whole models, and compare what was read with their own log density."""

import numpy as np

from pymc_augment.blocks.regression.posterior.regression import Regression
from pymc_augment.blocks.regression.posterior.roles import NOT_SWEPT, Role
from pymc_augment.calls.flow import run
from pymc_augment.gaussian.factor import Factor
from pymc_augment.gaussian.shrunk import ShrunkColumns
from pymc_augment.reading.component import Component
from pymc_augment.reading.evaluate import evaluate
from pymc_augment.reading.graph import ModelGraph
from pymc_augment.reading.guard import check_against_model
from pymc_augment.reading.probes import other_points
from pymc_augment.reading.selection import Selection, read_likelihoods
from pymc_augment.steps.mixed import MixedFamilyStep

FAMILIES = MixedFamilyStep.families


def select(model, without=(), accelerate=True):
    """Take all that any step can, but for the variables named in ``without``."""
    graph = ModelGraph(model)
    allowed = {rv for rv in graph.free if rv.name not in without}
    likelihoods = read_likelihoods(graph, graph.start)
    return Selection(graph, likelihoods, FAMILIES, allowed, graph.start, accelerate)


def left_out(model, selection):
    return {rv.name for rv in model.free_RVs if rv not in selection.taken}


def structure(selection):
    """Describe the first predictor, as in "3 + 40x2 + sparse 150": columns, levels x effects."""
    predictor = selection.components[0].description.predictors[-1]
    groups = [
        "{1}x{0}".format(*g.coordinates.shape)
        if isinstance(g, Factor)
        else f"{'shrunk' if isinstance(g, ShrunkColumns) else 'sparse'} {g.coordinates.size}"
        for g in predictor.groups
    ]
    return " + ".join([str(predictor.design.columns), *sorted(groups)])


def moved(graph, point, variables, rng, spread):
    point = dict(point)
    for rv in variables:
        start = graph.start[name := graph.values[rv].name]
        if start.dtype.kind == "f":
            step = rng.normal(0, spread, start.shape)
            if start.ndim == 1 and start.size > 1 and (np.diff(start) > 0).all():
                step = np.sort(step)  # Cut-points without a transform stay ordered.
            point[name] = np.asarray(start + step, start.dtype)
        else:
            point[name] = np.asarray(rng.integers(0, 2, start.shape), start.dtype)
    return point


def _load(component, regression, point):
    component.coordinates.load(point, regression.tape, regression.hypers)
    regression.sync()
    assert component.coordinates.solve(regression.tape.memory, regression.state)
    [volume] = component.coordinates.log_determinants(regression.tape.memory[None])
    return regression.log_density() - volume


def _follow(component, regression, point, accelerate):
    if component.design_names:
        component = Component(component.graph, component.part, FAMILIES, point, accelerate)
        return component, Regression(component.description)
    regression.set_outcomes(*component.outcomes(point, regression.tape))
    component.feed(point)
    run(regression.taking_inputs())
    return component, regression


def _entries(component):
    """Count the state's entries, but for those that pad levels, which follow the design."""
    return component.description.hypers + sum(c.coordinates.size for c in component.coefficients)


def assert_agrees(selection, accelerate=True, spread=0.4):
    """Compare at spread-out points, and again after the other steps' variables have moved."""
    rng = np.random.default_rng(0)
    for component in selection.components:
        graph, regression = component.graph, Regression(component.description)
        owned = [*component.part.gaussians, *component.part.hypers]
        others = [rv for rv in graph.free if rv not in owned]
        single = any(rv.dtype == "float32" for rv in owned)
        contexts, size = [graph.start], _entries(component)
        if others:
            contexts.append(moved(graph, graph.start, others, rng, spread))
            contexts += other_points(graph, graph.start, [o for o in others if o.dtype == "int64"])
        for context in contexts:
            if context is not graph.start:
                component, regression = _follow(component, regression, context, accelerate)
                assert _entries(component) == size
            gaps, states = [], []
            for _ in range(3):
                point = moved(graph, context, owned, rng, spread)
                givens = {value: point[value.name] for value in graph.values.values()}
                counted = graph.terms.keys() - {found.rv for found in component.part.predicted}
                terms = evaluate([graph.terms[owner] for owner in counted], givens)
                theirs = sum(np.sum(term, dtype=float) for term in terms)
                assert np.isfinite(theirs)
                gaps.append(_load(component, regression, point) - theirs)
                states.append(regression.state.copy())
                own = component.coordinates.point(regression.tape.memory, regression.state)
                stored = context | own
                for name, value in point.items():
                    assert stored[name].dtype == value.dtype
                    np.testing.assert_allclose(stored[name], value, atol=1e-6, strict=True)
            assert np.ptp(gaps) < (1e-4 if single else 1e-6) * (10 + abs(theirs)), gaps
            check_against_model(component, regression, context, states)
            _assert_roles(regression, rng)


def _assert_roles(regression, rng):
    """What the moves take to be out of a parameter's reach must stay still when it moves."""
    state, roles, size = regression.state.copy(), regression.roles, regression.size

    def changes(entries):
        found = []
        for step in (0, 1):
            regression.state[entries] += step * rng.normal(0, 0.1, len(entries))
            regression.sync()
            moving = (m.out for p in regression.description.predictors for m in p.moving)
            design = np.concatenate([[], *map(np.ravel, moving)])
            terms = regression.tape.registers[regression.tape.prior_terms]
            found.append((regression.likelihood.by_row(), design, terms))
        regression.restore(state)
        return [~np.isclose(*pair, 1e-12, 0, equal_nan=True) for pair in zip(*found, strict=True)]

    assert not changes([size + hyper for hyper in roles.having(Role.PRIOR)])[0].any()
    outside = set(range(regression.hypers.size)) - roles.in_design
    assert not changes([size + hyper for hyper in sorted(outside)])[1].any()
    assert roles.in_design.issubset(roles.having(*NOT_SWEPT))
    for batch in regression.description.inner.batches:
        assert np.unique(batch.rows).size == batch.rows.size
        for block in rng.choice(batch.entries.shape[1], 3):
            rows, _, terms = changes([entry for entry in batch.entries[:, block] if entry >= 0])
            own = batch.rows[batch.starts[block] : batch.starts[block + 1]]
            assert set(np.flatnonzero(rows)) <= set(own)
            assert set(regression.tape.prior_terms[terms]) <= set(
                batch.terms[batch.term_set == block]
            )
