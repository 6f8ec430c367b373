"""Missing outcomes. Nothing depends on them, so they are left out and then drawn afresh."""

from collections.abc import Iterator, Sequence

import numpy as np
from pytensor.graph.basic import Variable

from pymc_augment.compiling import Array
from pymc_augment.reading.affine.interpreter import Interpreter
from pymc_augment.reading.affine.tensor import ABSENT, Affine, Product
from pymc_augment.reading.formula import Formula
from pymc_augment.reading.graph import ModelGraph, Point, Values
from pymc_augment.reading.outcomes import CUTPOINTS, Likelihood
from pymc_augment.tape.tape import ZERO


def validity(likelihood: Likelihood, reader: Interpreter) -> Iterator[Array]:
    """Yield terms of the log prior that are NaN where a missing row has no distribution.

    Everywhere else its outcomes' probabilities add up to one.
    """
    recorder = reader.recorder
    values = map(reader.read, likelihood.graphs)
    gains = np.unique(np.concatenate([np.empty(0, int), *(g for v in values for g in _gains(v))]))
    # A failed Cholesky factor spoils the observed rows too.
    gains = gains[recorder.table["partial"][gains] & ~recorder.table["factored"][gains]]
    conditions = [recorder.apply("eq", gains, gains)]
    if CUTPOINTS in likelihood.shapes:
        cuts = reader.registers(likelihood.shapes[CUTPOINTS], CUTPOINTS)
        conditions.append(np.unique(recorder.apply("le", cuts[..., :-1], cuts[..., 1:])))
    elif likelihood.rv.dtype.startswith("float"):
        for name, graph in likelihood.shapes.items():
            conditions.append(np.unique(recorder.apply("lt", ZERO, reader.registers(graph, name))))
    for holds in conditions:
        yield recorder.apply(
            "switch", holds[recorder.is_owned(holds)], ZERO, recorder.constants(np.nan)
        )


def _gains(value: Affine) -> Iterator[Array]:
    """Yield the registers that some entry of a tensor is computed from."""
    for term in value.terms:
        index, gain = np.broadcast_arrays(term.index, term.gain)
        yield gain[index != ABSENT]
        if isinstance(source := term.source, Product):
            yield from _gains(source.inner)
            if source.varies:
                yield source.matrix[index[index != ABSENT] // source.inner.shape[1]].ravel()


class Predictive:
    """Draws some variables given all their parents.

    Attributes
    ----------
    names : list of str
        The point's entries that it reads.
    """

    def __init__(self, graph: ModelGraph, variables: Sequence[Variable], values: Values) -> None:
        self._parts = [
            (rv, graph.values[rv], np.shape(values[rv]), rv.owner.op.dist_params(rv.owner))
            for rv in variables
        ]
        self._logged = [graph.transforms[rv] is not None for rv in variables]
        self._formulas = [Formula(graph, parameters, values) for *_, parameters in self._parts]
        self.names = sorted({name for formula in self._formulas for name in formula.names})

    def draw(self, point: Point, draws: Point, seeds: Array) -> Point:
        """Return a row of each variable for each seed, where ``draws`` overrides the point."""
        found = {}
        for number, (rv, value, shape, _) in enumerate(self._parts):
            found[value.name] = out = np.empty((seeds.size, *shape), value.dtype)
            op, formula = rv.owner.op, self._formulas[number]
            for row, seed in enumerate(seeds.tolist()):
                parameters = formula(point | {name: own[row, ...] for name, own in draws.items()})
                rng = np.random.default_rng([seed, number])
                try:
                    if any(np.isnan(own).any() for own in parameters):
                        raise ValueError("a parameter is NaN")
                    out[row] = op.rng_fn(rng, *parameters, shape[: len(shape) - op.ndim_supp])
                except ValueError as error:
                    raise FloatingPointError(
                        f"Cannot draw '{rv.name}': {error}. Check the covariates of its rows, or "
                        "narrow the priors of effects that no observed row informs."
                    ) from None
            if self._logged[number]:
                np.log(out, out=out)
        return found
