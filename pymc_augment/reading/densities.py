"""Find the likelihoods that a model writes as a ``Potential``, or inside a ``CustomDist``.

``pm.logp`` leaves only a formula. So each kind of formula is built once by the installed PyMC, and
shows where its arguments lie. What lies there in the user's graph is a guess, which is proved by
building the formula again from it, and finding the user's own.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache, reduce
from itertools import product
from operator import mul
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import dist_math
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.type import RandomType

from pymc_augment.compiling import Array
from pymc_augment.reading.evaluate import EVALUATION_ERRORS, kind

_BELOW, _AT, _ABOVE = -1, 0, 1
_CHECK = "CheckParameterValue"


class Written(NamedTuple):
    """``weights * formula`` is the weighted log likelihood of ``y`` under the distribution."""

    distribution: Variable
    y: Variable
    formula: Variable
    weights: Variable | None


class _Law(NamedTuple):
    """A distribution, and for each argument and then ``y``, a dtype's letter and its axes."""

    build: Callable[..., Variable]
    types: str


def _by_name(kind: Any, *names: str) -> Callable[..., Variable]:
    return lambda *arguments: kind.dist(**dict(zip(names, arguments, strict=True)))


_NORMAL, _WEIBULL = _Law(pm.Normal.dist, "d0 d0 d0"), _Law(pm.Weibull.dist, "d0 d0 d0")
_NEGATIVE_BINOMIAL = _Law(_by_name(pm.NegativeBinomial, "n", "p"), "d0 d0 l0")
_CENSORABLE = (
    _NORMAL,
    _WEIBULL,
    _Law(pm.LogNormal.dist, "d0 d0 d0"),
    _Law(_by_name(pm.StudentT, "nu", "mu", "sigma"), "d0 d0 d0 d0"),
    _Law(pm.Cauchy.dist, "d0 d0 d0"),
    _Law(pm.Laplace.dist, "d0 d0 d0"),
    _Law(_by_name(pm.Exponential, "scale"), "d0 d0"),
)


def _with_any_psi(*laws: _Law) -> list[_Law]:
    """Add ``psi`` as a vector and as one number, whose formulas differ."""
    return [_Law(law.build, f"d{axes} {law.types}") for law in laws for axes in (1, 0)]


_LAWS = (
    _Law(pm.Bernoulli.dist, "d0 l0"),
    _Law(pm.Binomial.dist, "l0 d0 l0"),
    _Law(pm.Poisson.dist, "d0 l0"),
    _NEGATIVE_BINOMIAL,
    *_CENSORABLE,
    _Law(pm.AsymmetricLaplace.dist, "d0 d0 d0 d0"),
    _Law(pm.Gamma.dist, "d0 d0 d0"),
    _Law(pm.Categorical.dist, "d2 l1"),
    _Law(pm.Categorical.dist, "d1 l1"),
    _Law(pm.Multinomial.dist, "l1 d2 l2"),
    *_with_any_psi(
        _Law(pm.ZeroInflatedPoisson.dist, "d1 l1"),
        _Law(pm.ZeroInflatedBinomial.dist, "l1 d1 l1"),
        _Law(_by_name(pm.ZeroInflatedNegativeBinomial, "psi", "n", "p"), "d1 d1 l1"),
    ),
)
# These take PyMC a while to build, so they are tried only on a formula with their check.
_HURDLES = _with_any_psi(
    _Law(pm.HurdleLogNormal.dist, "d1 d1 d1"),
    _Law(pm.HurdleGamma.dist, "d1 d1 d1"),
    _Law(pm.HurdlePoisson.dist, "d1 l1"),
    _Law(_by_name(pm.HurdleNegativeBinomial, "psi", "n", "p"), "d1 d1 l1"),
)


class _Spelling(NamedTuple):
    """One formula of a law's arguments and ``y``, and the side of ``y`` that it speaks of."""

    law: _Law
    side: int
    formula: Callable[..., Variable]


def _of(law: _Law, side: int, function: Callable[..., Variable]) -> _Spelling:
    return _Spelling(law, side, lambda *given: function(law.build(*given[:-1]), given[-1]))


_BARE = (
    _Spelling(_NORMAL, _BELOW, dist_math.normal_lcdf),
    _Spelling(_NORMAL, _ABOVE, dist_math.normal_lccdf),
    _Spelling(_WEIBULL, _ABOVE, lambda alpha, beta, y: -((y / beta) ** alpha)),
)
_CHECKED = (
    *(_of(law, _AT, pm.logp) for law in _LAWS),
    *(_of(law, _BELOW, pm.logcdf) for law in _CENSORABLE),
    *(_of(law, _ABOVE, pm.logccdf) for law in _CENSORABLE[:3] if hasattr(pm, "logccdf")),
)
_SWITCHED = (*_BARE, _of(_NEGATIVE_BINOMIAL, _AT, pm.logp))
_OF_HURDLES = tuple(_of(law, _AT, pm.logp) for law in _HURDLES)


Data = Callable[[Variable], Array | None]
"""Gives a graph's value, or None if a sampled variable enters it."""


def written_likelihoods(term: Variable, data: Data) -> list[Written]:
    """Return the likelihoods that add up to a term, or none unless it is such a sum."""
    try:
        found = list(_pieces(term, [], data))
    except _Other:
        return []
    for own in found:
        weights: Any = np.ones(1) if own.weights is None else data(own.weights)
        # Minus a log CDF is the constant of a truncated density, and no likelihood.
        if (weights < 0).any() and not (weights > 0).any():
            return []
    return found


class _Other(Exception):
    """A term holds something that is no likelihood."""


def _pieces(term: Variable, factors: list[Variable], data: Data) -> Iterator[Written]:
    def is_data(variable: Variable) -> bool:
        return data(variable) is not None

    term = _unpadded(term)
    if (node := term.owner) is None:
        raise _Other
    name, inputs = kind(node), node.inputs
    if found := _formula(term):
        # Small integers would overflow in their own type.
        weights = reduce(mul, (own.astype("float64") for own in factors)) if factors else None
        yield _written(found, term, weights, data)
    elif name in ("ViewOp", "Identity", "DeepCopyOp") or (name == "Sum" and _all_scalar(factors)):
        yield from _pieces(inputs[0], factors, data)
    elif name == "Add" and len({own.broadcastable for own in inputs}) == 1:
        for own in inputs:
            yield from _pieces(own, factors, data)
    elif name == "Switch" and is_data(inputs[0]):
        for own, chosen in zip(inputs[1:], (pt.neq, pt.eq), strict=True):
            if (fixed := data(own)) is None or fixed.any():
                if (chosen(inputs[0], 0) * own).broadcastable != term.broadcastable:
                    raise _Other  # The other branch would repeat it.
                yield from _pieces(own, [*factors, chosen(inputs[0], 0)], data)
    elif name == "TrueDiv" and is_data(inputs[1]):
        yield from _pieces(inputs[0], [*factors, 1 / inputs[1].astype("float64")], data)
    elif name == "DimShuffle" and all(term.broadcastable):
        yield from _pieces(inputs[0], factors, data)
    elif name == "Mul" or (name == "Dot" and all(term.broadcastable)):
        inputs = inputs if name == "Mul" else list(map(_vector, inputs))
        weights, rest = [v for v in inputs if is_data(v)], [v for v in inputs if not is_data(v)]
        if len(rest) != 1 or (name == "Dot" and not _all_scalar(factors)):
            raise _Other
        yield from _pieces(rest[0], [*factors, *map(_unpadded, weights)], data)
    else:
        raise _Other


def _written(found: "_Match", term: Variable, weights: Variable | None, data: Data) -> Written:
    law, side, (*arguments, y) = found
    if weights is not None and y.dtype.startswith("float") and law.types.endswith(("d0", "d1")):
        y = pt.switch(pt.eq(weights, 0), 1.0, y)  # A row that does not count may hold anything.
    if (values := data(y)) is None or (law is _WEIBULL and side != _AT and (values < 0).any()):
        raise _Other
    distribution = law.build(*arguments)
    if side != _AT:
        distribution = pm.Censored.dist(distribution, *((y, None) if side == _BELOW else (None, y)))
    return Written(distribution, y, term, weights)


def _vector(variable: Variable) -> Variable:
    """Return the vector that was made a row or a column."""
    while _operation(variable) == "DimShuffle" and variable.ndim > 1:
        variable = variable.owner.inputs[0]
    if variable.ndim != 1:
        raise _Other
    return variable


def _all_scalar(factors: list[Variable]) -> bool:
    return all(all(factor.broadcastable) for factor in factors)


_Match = tuple[_Law, int, Sequence[Variable]]


def _formula(term: Variable) -> _Match | None:
    """Return the law, the side, and the arguments and outcome whose log likelihood a graph is."""
    sign, complement = 1, _complement(term)
    if complement is not None:
        sign, term = -1, complement
    term = _unsized(term)
    name, spellings = _operation(term), _BARE
    if name == _CHECK:
        spellings = _OF_HURDLES if "psi" in term.owner.op.msg else _CHECKED  # type: ignore[assignment]
    elif name == "Switch":  # PyMC 5's negative binomial, which turns Poisson at a huge alpha.
        spellings = _SWITCHED  # type: ignore[assignment]
    for spelling in spellings:
        if spelling.side != _AT or sign == 1:
            for guess in _guesses(spelling, term):
                with suppress(TypeError, *EVALUATION_ERRORS):  # Its shapes may not fit.
                    if _same(_unsized(spelling.formula(*guess)), term, set()):
                        return spelling.law, sign * spelling.side, guess
    return None


def _complement(term: Variable) -> Variable | None:
    """Return x if a graph is ``log(1 - exp(x))``."""
    name = _operation(term)
    inner = _unpadded(term.owner.inputs[0]) if name in ("Log1mexp", "Log", "Log1p") else None
    if inner is None or name == "Log1mexp":
        return inner
    operands = list(map(_unpadded, inner.owner.inputs)) if inner.owner else []
    if (name, _operation(inner)) == ("Log", "Sub") and _same(pt.constant(1), operands[0], set()):
        power = operands[1]
    elif (name, _operation(inner)) == ("Log1p", "Neg"):
        power = operands[0]
    else:
        return None
    return _unpadded(power.owner.inputs[0]) if _operation(power) == "Exp" else None


def _operation(variable: Variable) -> str:
    return kind(variable.owner) if variable.owner else ""


def _unpadded(variable: Variable) -> Variable:
    """Look through the axes that broadcasting adds on the left."""
    while variable.owner and isinstance(op := variable.owner.op, DimShuffle):
        inner = variable.owner.inputs[0]
        if list(op.new_order) != ["x"] * (variable.ndim - inner.ndim) + list(range(inner.ndim)):
            break
        variable = inner
    return variable


def _unsized(variable: Variable) -> Variable:
    """Look through the broadcast to a distribution's size. `Written.formula` keeps it."""
    return _unpadded(variable.owner.inputs[0]) if _operation(variable) == "Alloc" else variable


_Path = tuple[tuple[str, int], ...]
_WRAPPERS = {"DimShuffle": 0, "Cast": 0, "SpecifyShape": 0, "Alloc": 0, "Second": 1}


def _unwrapped(variable: Variable) -> Variable:
    while (name := _operation(variable)) in _WRAPPERS:
        variable = variable.owner.inputs[_WRAPPERS[name]]
    return variable


@cache
def _paths(spelling: _Spelling) -> list[_Path]:
    """Return the shortest way from a formula's result to each of its arguments."""
    holes = [
        pt.tensor(dtype={"d": "float64", "l": "int64"}[code[0]], shape=(None,) * int(code[1]))
        for code in spelling.law.types.split()
    ]
    found: dict[Variable, _Path] = {_unwrapped(spelling.formula(*holes)): ()}
    for variable in (waiting := list(found)):
        name = _operation(variable)
        inputs = variable.owner.inputs if name and name not in ("Shape", "Shape_i") else []
        for number, parent in enumerate(map(_unwrapped, inputs[: 1 if name == _CHECK else None])):
            if parent not in found:
                found[parent] = (*found[variable], (name, number))
                waiting.append(parent)
    return [found[hole] for hole in holes]


def _guesses(spelling: _Spelling, term: Variable) -> Iterator[Sequence[Variable]]:
    """Yield what lies where the arguments should, with more and fewer of its last reshapings."""
    options = []
    for path in _paths(spelling):
        variable = term
        for name, number in path:
            variable = _unwrapped(variable)
            if _operation(variable) != name or number >= len(variable.owner.inputs):
                return
            variable = variable.owner.inputs[number]
        layers = [_unpadded(variable)]
        while (name := _operation(layers[-1])) in _WRAPPERS and len(layers) < 3:
            layers.append(_unpadded(layers[-1].owner.inputs[_WRAPPERS[name]]))
        options.append(layers)
    yield from product(*options)


def _same(ours: Variable, theirs: Variable, known: set[tuple[Variable, Variable]]) -> bool:
    """Say whether two graphs apply the same operations to the same inputs."""
    ours, theirs = _unpadded(ours), _unpadded(theirs)
    if ours is theirs or (ours, theirs) in known:
        return True
    if isinstance(ours, Constant) and isinstance(theirs, Constant):
        return bool(np.array_equal(np.squeeze(ours.data), np.squeeze(theirs.data)))
    mine, other = ours.owner, theirs.owner
    if mine is None or other is None or ours.index != theirs.index:
        return False
    pairs = [
        p
        for p in zip(mine.inputs, other.inputs, strict=False)
        if not isinstance(p[0].type, RandomType)
    ]
    # PyMC 5 takes a mixture's shape from its components, which are new variables every time.
    if len(pairs) < len(mine.inputs):
        if ours.name or theirs.name or type(mine.op) is not type(other.op):
            return False
    elif mine.op != other.op:
        return False
    if len(mine.inputs) != len(other.inputs) or not all(_same(a, b, known) for a, b in pairs):
        return False
    known.add((ours, theirs))
    return True
