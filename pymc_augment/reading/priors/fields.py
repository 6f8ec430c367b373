"""Priors with a sparse precision. Their coordinates are the field's own values."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from scipy import sparse

from pymc_augment.compiling import Array
from pymc_augment.gaussian.links import Links
from pymc_augment.gaussian.loadings import CONSTANT, Loadings, concatenate
from pymc_augment.gaussian.prior import FIELD
from pymc_augment.reading.adjacency import eigenvalues, neighbours
from pymc_augment.reading.affine.interpreter import Interpreter
from pymc_augment.reading.affine.tensor import STATE, Affine
from pymc_augment.reading.graph import Unreadable
from pymc_augment.reading.limits import MOST_DENSE_COORDINATES
from pymc_augment.reading.priors.coefficient import Coefficient, read_mean, read_scale
from pymc_augment.tape.tape import ONE, ZERO

_Piece = tuple[Array | int, Array | int, Array | float]
"""Coordinates, with the register and the weight that multiply each."""


class _Builder:
    """Collects a field's residuals, and the terms of its log prior that are free of it."""

    def __init__(self, rv: Variable, coordinates: Array, reader: Interpreter) -> None:
        self.rv, self.coordinates, self.reader = rv, coordinates, reader
        self.do, self.number = reader.recorder.apply, reader.recorder.constants
        self.total = np.empty(0, int)
        self.positive: list[Array] = []
        self.terms: list[Array] = []
        self._parts: list[Loadings] = []
        self._count = 0

    def add(self, *pieces: _Piece) -> None:
        """Add a residual for each entry of some arrays: the sum of its pieces."""
        shape = np.broadcast_shapes(*(np.shape(own) for piece in pieces for own in piece))
        target = self._count + np.arange(math.prod(shape)).reshape(shape)
        self._count += target.size
        for piece in pieces:
            coordinate, gain, weight = (np.broadcast_to(own, shape) for own in piece)
            used = gain != ZERO
            self._parts.append(Loadings(*(a[used] for a in (target, coordinate, gain, weight))))

    def inverse(self, scale: Variable) -> Array:
        """Record one over a scale."""
        self.positive.append(registers := read_scale(self.rv, scale, self.reader))
        return self.do("div", ONE, registers)

    def add_normals(self, pieces: Sequence[_Piece], mean: Array | int, inverse: Array) -> None:
        """Make sums of pieces independent normals, with their normalising constant."""
        every = [*pieces, (CONSTANT, mean, -1.0)]
        self.add(*((at, self.do("mul", gain, inverse), weight) for at, gain, weight in every))
        gains, counts = np.unique(
            np.broadcast_to(inverse, np.shape(pieces[0][0])), False, False, True
        )
        varies = self.reader.recorder.is_owned(gains)
        self.terms.append(
            self.do("mul", self.do("log", gains[varies]), self.number(counts[varies]))
        )

    def add_part(self, part: Variable, pieces: Sequence[_Piece]) -> None:
        """Give sums of pieces the prior of a normal or flat distribution."""
        if parameters := part.owner.op.dist_params(part.owner):
            if not self.reader.graph.depends(parameters[0]):
                read_mean(self.rv, parameters[0], self.reader)
            mean = self.reader.registers(parameters[0], f"a mean of '{self.rv.name}'")
            self.add_normals(pieces, mean, self.inverse(parameters[1]))

    def finish(self, stored: Affine | None = None, time_axis: int | None = None) -> Coefficient:
        """Return the coefficient, whose value is by default the field. A map has no time."""
        scales, terms = (
            np.concatenate([np.empty(0, int), *map(np.ravel, own)])
            for own in (self.positive, self.terms)
        )
        stored = stored or Affine.of_source(STATE, self.coordinates)
        in_time = np.empty(0, int)
        if time_axis is not None:
            in_time = np.moveaxis(self.coordinates, time_axis, -1).ravel()
        links = Links(concatenate(self._parts), self.total, in_time)
        return Coefficient(
            self.rv, self.coordinates, FIELD, stored, scales, links=links, terms=terms
        )


def read_walk(rv: Variable, coordinates: Array, reader: Interpreter) -> Coefficient:
    """Read a random walk with normal steps."""
    field, by_time = _Builder(rv, coordinates, reader), np.moveaxis(coordinates, -1, 0)
    field.add_part(rv.owner.inputs[0], [(by_time[:1], ONE, 1.0)])
    field.add_part(rv.owner.inputs[1], [(by_time[1:], ONE, 1.0), (by_time[:-1], ONE, -1.0)])
    return field.finish(time_axis=-1)


def read_autoregression(rv: Variable, coordinates: Array, reader: Interpreter) -> Coefficient:
    """Read ``pm.AR``."""
    field, order = _Builder(rv, coordinates, reader), rv.owner.op.ar_order
    rho, scale, initial = rv.owner.inputs[:3]
    registers = reader.registers(rho, f"the autoregression of '{rv.name}'")
    field.add_part(initial, [(coordinates[..., :order], ONE, 1.0)])
    pieces: list[_Piece] = [(coordinates[..., order:], ONE, 1.0)]
    for lag in range(1, order + 1):
        earlier = coordinates[..., order - lag : -lag]
        pieces.append((earlier, registers[..., lag - 1 + rv.owner.op.constant_term, None], -1.0))
    mean = registers[..., :1] if rv.owner.op.constant_term else ZERO
    field.add_normals(pieces, mean, field.inverse(scale)[..., None])
    return field.finish(time_axis=-1)


def read_differences(
    rv: Variable, coordinates: Array, reader: Interpreter, order: int, axis: int
) -> Coefficient:
    """Read independent normals as a field's differences, so that summing them gives the field."""
    field, (mean, scale) = _Builder(rv, coordinates, reader), rv.owner.op.dist_params(rv.owner)
    stored, pieces, times = read_mean(rv, mean, reader), [], np.indices(coordinates.shape)[axis]
    for lag in range(order + 1):
        earlier, weight = np.roll(coordinates, lag, axis), (-1.0) ** lag * math.comb(order, lag)
        pieces.append((earlier, np.where(times < lag, ZERO, ONE), weight))
        stored += Affine.of_source(STATE, earlier).scaled(weight).where(times >= lag)
    field.add_normals(pieces, ZERO, field.inverse(scale))
    return field.finish(stored, time_axis=axis)


def read_intrinsic(rv: Variable, coordinates: Array, reader: Interpreter) -> Coefficient:
    """Read ``pm.ICAR``. Its density has a soft zero sum, and no power of ``sigma``."""
    field, (_, sigma, spread) = _Builder(rv, coordinates, reader), rv.owner.op.dist_params(rv.owner)
    pairs = sparse.tril(_neighbours(rv, coordinates), -1, "coo")
    inverse = field.inverse(sigma)
    field.add((coordinates[pairs.row], inverse, 1.0), (coordinates[pairs.col], inverse, -1.0))
    total = field.do("mul", field.inverse(spread), field.number(1 / coordinates.size))
    field.total = np.ravel(total)
    field.terms.append(field.do("log", total))
    return field.finish()


def read_conditional(rv: Variable, coordinates: Array, reader: Interpreter) -> Coefficient:
    """Read ``pm.CAR``, whose ``D - aW`` is ``(1 - |a|) D`` plus a square for each pair."""
    field = _Builder(rv, coordinates, reader)
    mean, _, alpha, tau, _ = rv.owner.op.dist_params(rv.owner)
    matrix, do = _neighbours(rv, coordinates), field.do
    degree = matrix.sum(axis=0)
    if (matrix.data < 0).any():
        raise Unreadable([rv], "its W has a negative entry")
    if reader.graph.depends(alpha) and degree.size > MOST_DENSE_COORDINATES:
        areas = f"{MOST_DENSE_COORDINATES:,} areas"
        raise Unreadable([rv], f"with a sampled alpha it needs the eigenvalues of over {areas}")
    a = reader.registers(alpha, f"the alpha of '{rv.name}'").reshape(())
    precision = read_scale(rv, tau, reader).reshape(())
    rest = do("sub", ONE, do("abs", a))
    field.positive += precision, rest
    tie, alone = (do("sqrt", do("mul", precision, share)) for share in (do("abs", a), rest))
    signed = do("switch", do("lt", a, ZERO), tie, do("sub", ZERO, tie))
    pairs = sparse.tril(matrix, 0, "coo")
    weight = np.sqrt(np.where(pairs.row == pairs.col, 0.5, 1.0) * pairs.data)
    field.add((coordinates[pairs.row], tie, weight), (coordinates[pairs.col], signed, weight))
    field.add((coordinates, alone, np.sqrt(degree)))
    field.terms.append(do("mul", do("log", precision), field.number(degree.size / 2)))
    if reader.recorder.is_owned(a):
        logs = do("log1p", do("mul", a, field.number(-eigenvalues(matrix))))
        field.terms.append(do("mul", reader.recorder.total(logs), field.number(0.5)))
    return field.finish(read_mean(rv, mean, reader) + Affine.of_source(STATE, coordinates))


def _neighbours(rv: Variable, coordinates: Array) -> Any:
    if (matrix := neighbours(rv)) is None or matrix.shape[0] != coordinates.size:
        raise Unreadable([rv], "it is a batch of fields, or its W is sampled or of another size")
    return matrix
