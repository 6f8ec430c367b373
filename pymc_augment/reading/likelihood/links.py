"""The normal form of a probability or a mean, in which links show as CDFs and exponentials."""

import math
from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt

from pymc_augment.reading.dependence import INDEXING
from pymc_augment.reading.graph import inline
from pymc_augment.reading.likelihood import algebra
from pymc_augment.reading.likelihood.algebra import CDFS, HALF, ONE, ZERO, Form, as_cdf, cdf, lone
from pymc_augment.reading.likelihood.constants import constant_value
from pymc_augment.reading.likelihood.entries import Entries, joined
from pymc_augment.reading.likelihood.logcdf import LogCdf
from pymc_augment.reading.likelihood.predictors import ARITHMETIC, MAX_DEPTH, Predictors
from pymc_augment.reading.likelihood.rebuilding import axes_of, broadcast_like

_AS_CDF: dict[str, Callable[[Form], Form]] = {
    "Sigmoid": lambda x: cdf("logit", x),
    "Tanh": lambda x: cdf("logit", x.scaled(2)).scaled(2) - ONE,
    "Erf": lambda x: cdf("probit", x.scaled(math.sqrt(2))).scaled(2) - ONE,
    "Erfc": lambda x: cdf("probit", x.scaled(-math.sqrt(2))).scaled(2),
    "ArcTan": lambda x: (cdf("t", x, ONE) - HALF).scaled(math.pi),
}
_POWERS = {"Sqr": 2.0, "Sqrt": 0.5, "Abs": 1.0, "Sign": 0.0}  # Of a positive number.
CLIPS = ("Clip", "Maximum", "Minimum", "ScalarMaximum", "ScalarMinimum")


class Links:
    """Reads the parameters of one likelihood. What holds no link stays one leaf.

    With ``by_column`` the levels are read one at a time, so a sum over them can be written out.
    With ``powers``, products and powers are opened whatever they hold, so that factors cancel.
    """

    def __init__(
        self, predictors: Predictors, by_column: bool = False, powers: bool = False
    ) -> None:
        self.by_column, self.powers = by_column, powers
        self.predictors = predictors
        self.tracer = predictors.tracer
        self._forms: dict[Entries, Form] = {}
        self._depth = 0

    def form(self, entries: Entries) -> Form:
        """Return the normal form of some entries."""
        if entries not in self._forms:
            self._depth += 1
            form = self._expand(entries) if self._depth <= MAX_DEPTH else None
            self._depth -= 1
            self._forms[entries] = self.predictors.leaf(entries) if form is None else form
        return self._forms[entries]

    def level(self, entries: Entries) -> Form:
        """Return the form of a level's probability, past any last clip to [0, 1].

        If the unclipped levels add up to 1, such a clip binds only where the model is invalid.
        """
        while entries.variable not in self.tracer.values:
            if entries.operation in CLIPS:
                source, upper = _clipped_at_zero(entries)
                source = source if upper >= 1 else None
            else:
                source = self.tracer.source(entries, lookups=True)
            if source is None:
                break
            entries = source
        return self.form(entries)

    def _expand(self, entries: Entries) -> Form | None:
        variable, operation = entries.variable, entries.operation
        if (constant := self.predictors.constant(entries)) is not None:
            return constant
        if variable in self.tracer.values:
            return None
        if source := self.tracer.source(entries, lookups=True):
            return self.form(source)
        if not variable.dtype.startswith("float"):
            return None
        if operation in _AS_CDF:
            return _AS_CDF[operation](self.predictors.form(entries.operands()[0]))
        if operation in ("Exp", "Expm1"):
            return self._exp(entries.operands()[0]) - (ONE if operation == "Expm1" else ZERO)
        if operation in ARITHMETIC:
            return self._arithmetic(entries)
        if operation == "Pow":
            return self._power(*entries.operands())
        if operation in _POWERS and self.powers:
            return self._elementary_power(entries)
        if operation in CLIPS:
            return self._unclipped(entries)
        if operation == "Switch":
            return self._unguarded(entries) or self._moved_inside(entries)
        if operation == "IncSubtensor" and (parts := self.tracer.written(entries)):
            return sum(map(self.form, parts), ZERO)
        if operation == "Einsum":
            form = self.form(Entries.of(inline(variable), entries.view))
            return form if _has_link(form) else None
        if operation == "Sum":
            return self._sum_over_levels(entries)
        return self._moved_inside(entries) if operation == "Join" else None

    def _arithmetic(self, entries: Entries) -> Form | None:
        forms = [self.form(operand) for operand in entries.operands()]
        # A clip or a switch is kept in sight so that a refusal can name it.
        leaves = (atom.argument for form in forms for atom in form.atoms() if atom.kind == "leaf")
        kinked = any(leaf.operation in (*CLIPS, "Switch") for leaf in leaves)
        kinked = kinked or (self.powers and entries.operation in ("Mul", "TrueDiv", "Reciprocal"))
        if not (kinked or any(map(_has_link, forms)) or all(f.number is not None for f in forms)):
            return None
        if self.tracer.levels and entries.operation == "Mul" and ZERO in forms:
            return ZERO  # 0 * column, as the edge below the first level
        return self.predictors.combine(entries, forms)

    def _power(self, base: Entries, exponent: Entries) -> Form | None:
        if (radix := constant_value(base)) is not None and 0 < radix < math.inf:
            return algebra.exp(self.predictors.form(exponent).scaled(math.log(radix)))
        form = self.form(base)
        power = constant_value(exponent)
        if (power == -1 and _has_link(form)) or (power == 2 and self.powers):
            return form ** int(power)
        if form.atom and form.atom.kind == "exp":
            return algebra.exp(form.atom.argument * self.predictors.form(exponent))
        return None

    def _elementary_power(self, entries: Entries) -> Form | None:
        """Apply one of `_POWERS`. An exponential is positive, so it can be taken out of each."""
        operation, form = entries.operation, self.form(entries.operands()[0])
        if operation == "Sqr":
            return form**2
        monomial, _ = form.as_term()
        exponents = [atom.argument for atom, _ in monomial if atom.kind == "exp"]
        if not exponents:
            return None
        outside = algebra.exp(exponents[0].scaled(_POWERS[operation]))
        if (rest := form / algebra.exp(exponents[0])) == ONE:
            return outside
        inside = entries.variable.owner.op(self.predictors.build(rest, entries.variable.ndim))
        return outside * self.predictors.leaf(Entries.of(inside, entries.view))

    def _exp(self, entries: Entries) -> Form:
        """Exponentiate, cancelling the logarithms of links."""
        result, exponent = ONE, []
        for monomial, coefficient in self.predictors.form(entries).terms.items():
            atom = lone(monomial) if abs(coefficient) == 1 else None
            antilog = self._antilog(atom.argument) if atom and atom.kind == "leaf" else None
            if antilog is None or (antilog == ZERO and coefficient < 0):
                exponent.append((monomial, coefficient))
            else:
                result = result * antilog if coefficient > 0 else result / antilog
        return result * algebra.exp(Form(exponent))

    def _antilog(self, entries: Entries) -> Form | None:
        """Return the exponential of a node that is the logarithm of something with a link."""
        operation = entries.operation
        if logcdf := self.predictors.logcdf(entries.variable):
            return self._probability(logcdf, entries)
        if operation in ("Log", "Log1p"):
            inner = self.form(entries.operands()[0])
            if _has_link(inner) or inner.number is not None:
                return inner + (ONE if operation == "Log1p" else ZERO)
        if operation == "Softplus":
            return ONE + self._exp(entries.operands()[0])
        if operation == "Log1mexp":
            return ONE - self._exp(entries.operands()[0])
        if operation == "LogAddExp":
            return sum(map(self._exp, entries.operands()), ZERO)
        if operation in INDEXING and (source := self.tracer.source(entries, lookups=True)):
            # An index between the exponential and a log-CDF; u[group] in a log mean stays whole.
            form = self._exp(source)
            return form if form.has(*CDFS) and not form.has("exp") else None
        return None

    def _probability(self, logcdf: LogCdf, entries: Entries) -> Form | None:
        given = {name: logcdf.argument(name, entries) for name in logcdf.arguments}
        forms = {name: self.predictors.form(argument) for name, argument in given.items()}
        if forms["sigma"].number is not None and forms["sigma"].number <= 0:
            return None
        link = {"logistic": "logit", "cauchy": "t", "t": "t"}.get(logcdf.name, "probit")
        nu = ONE if logcdf.name == "cauchy" else forms.get("nu")

        def below(name: str) -> Form:
            return cdf(link, (forms[name] - forms["mu"]) / forms["sigma"], nu)

        if logcdf.name == "normal_interval":
            return below("x") - below("lower")
        return ONE - below("x") if logcdf.name == "normal_survival" else below("x")

    def _unclipped(self, entries: Entries) -> Form | None:
        """Drop a clip that moves a value by no more than rounding does."""
        inner, upper = _clipped_at_zero(entries)
        if inner is None:
            return None
        form = self.form(inner)
        if form.atom and form.atom.kind == "exp":
            return form if upper == math.inf else None
        return form if upper >= 1 and _is_probability(form) else None

    def _unguarded(self, entries: Entries) -> Form | None:
        """Drop switch(p == 0, eps, p) and switch(p == 1, 1 - eps, p)."""
        condition, replacement, otherwise = entries.operands()
        condition = condition.unshuffled()
        if condition.operation != "EQ":
            return None
        tested, edge = condition.operands()
        old, new = constant_value(edge), constant_value(replacement)
        if old is None or new is None or abs(new - old) > _rounding(otherwise):
            return None
        form = self.form(otherwise)
        return form if form == self.form(tested) else None

    def _sum_over_levels(self, entries: Entries) -> Form | None:
        """Add up columns, as in p / p.sum(-1) or a last column of 1 - others.sum(-1)."""
        node = entries.variable.owner
        source = node.inputs[0]
        axes = range(source.ndim) if node.op.axis is None else node.op.axis
        if not self.by_column or len(axes) != 1:
            return None
        axis, view = axes[0], entries.view
        if (length := self.tracer.length(source, axis)) > self.tracer.levels:
            return None
        columns = (Entries.of(source, (*view[:axis], k, *view[axis:])) for k in range(length))
        forms = [self.form(column) for column in columns]
        return sum(forms, ZERO) if any(map(_has_link, forms)) else None

    def _moved_inside(self, entries: Entries) -> Form | None:
        """Move a concatenation of pieces that share a link, or a switch between them, inside it."""
        if self.tracer.levels:
            return None
        node, switches = entries.variable.owner, entries.operation == "Switch"
        axis, pieces = (0, node.inputs[1:]) if switches else joined(node)
        forms = [self.form(Entries.whole(piece)) for piece in pieces]

        def join(arguments: list[Form]) -> Form:
            parts = [
                broadcast_like(self.predictors.build(argument, piece.ndim), piece)
                for argument, piece in zip(arguments, pieces, strict=True)
            ]
            whole = pt.switch(node.inputs[0], *parts) if switches else pt.concatenate(parts, axis)
            return self.predictors.leaf(Entries.of(whole, entries.view))

        cdfs = [found for form in forms if (found := as_cdf(form))]
        if len(cdfs) == len(forms) and len({(found.link, found.nu) for found in cdfs}) == 1:
            link, _, nu = cdfs[0]
            if nu is None or not axes_of(nu):
                return cdf(link, join([found.argument for found in cdfs]), nu)
        if all(len(form.terms) == 1 and form.has("exp") for form in forms):
            return algebra.exp(join([algebra.log(form) for form in forms]))
        return None


def _has_link(form: Form) -> bool:
    return form.has("exp", *CDFS)


def _rounding(entries: Entries) -> float:
    dtype = entries.variable.dtype
    return 5 * float(np.finfo(dtype if dtype.startswith("float") else "float64").eps)


def _clipped_at_zero(entries: Entries) -> tuple[Entries | None, float]:
    """Return what a clip acts on, if its lower bound is 0 to rounding, and its upper bound."""
    inner, *limits = entries.operands()
    if entries.operation != "Clip" and len(limits) > 1:
        return None, 0.0
    if entries.operation != "Clip" and constant_value(inner) is not None:
        inner, limits = limits[0], [inner]
    bounds = [constant_value(limit) for limit in limits]
    lower = -math.inf if "Minimum" in entries.operation else bounds[0]
    upper = math.inf if "Maximum" in entries.operation else bounds[-1]
    if lower is None or upper is None or lower > _rounding(inner):
        return None, 0.0
    return inner, upper + _rounding(inner)


def _is_probability(form: Form) -> bool:
    return node_of(form, "Softmax") is not None or as_cdf(form) is not None


def node_of(form: Form, operation: str) -> Entries | None:
    """Return the entries that a form is, if they are the output of this operation."""
    atom = form.atom
    if atom and atom.kind == "leaf" and atom.argument.operation == operation:
        return atom.argument
    return None
