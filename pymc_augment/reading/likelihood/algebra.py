"""A normal form for elementwise formulas, so that two spellings of one link compare equal.

A `Form` is a sum of monomials with numeric coefficients, and a monomial is a product of integer
powers of atoms. Every rule here is an identity: equal forms are equal functions.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

CDFS = ("probit", "t", "logit")
ROUNDING = 5 * 2.0**-52


@dataclass(frozen=True, order=True)
class Atom:
    """A factor that is not multiplied out. Atoms with one key are the same function.

    The kind is "leaf" (some entries of a graph's variable), or names a function of the argument:
    "exp", "log", one of `CDFS`, or "bracket" for a sum that is kept whole.
    """

    key: str
    kind: str = field(compare=False)
    argument: Any = field(compare=False)  # A Form, or the Entries of a leaf.
    nu: "Form | None" = field(default=None, compare=False)


Monomial = tuple[tuple[Atom, int], ...]


def _snap(number: float) -> float:
    """Undo the rounding in products such as sqrt(2) * (1 / sqrt(2))."""
    short = float(f"{number:.12g}")
    return short if abs(short - number) <= ROUNDING * abs(number) else number


class Form:
    """A sum of monomials. The constant is the coefficient of the empty monomial."""

    def __init__(self, terms: Iterable[tuple[Monomial, float]] = ()) -> None:
        total: dict[Monomial, float] = {}
        for monomial, coefficient in terms:
            summed = total.get(monomial, 0.0) + coefficient
            total[monomial] = 0.0 if abs(summed) < ROUNDING * abs(coefficient) else summed
        if math.isinf(total.get((), 0.0)):
            total = {(): total[()]}
        self.terms = {monomial: _snap(c) for monomial, c in total.items() if c}

    @cached_property
    def key(self) -> str:
        return "+".join(
            f"{self.terms[monomial]:.12g}" + "".join(f"*{a.key}^{n}" for a, n in monomial)
            for monomial in sorted(self.terms)
        )

    @property
    def number(self) -> float | None:
        """The value of a constant form."""
        return None if any(self.terms) else self.terms.get((), 0.0)

    @property
    def leading(self) -> float:
        """The coefficient of the last term in a fixed order; 1 for the zero form."""
        return self.terms[max(self.terms)] if self.terms else 1.0

    @property
    def atom(self) -> Atom | None:
        """The atom, if the form is exactly one."""
        return lone(next(iter(self.terms))) if list(self.terms.values()) == [1.0] else None

    def atoms(self) -> Iterator[Atom]:
        """Yield every atom, those inside others included."""
        for monomial in self.terms:
            for atom, _ in monomial:
                yield atom
                if atom.kind != "leaf":
                    yield from atom.argument.atoms()
                if atom.nu is not None:
                    yield from atom.nu.atoms()

    def has(self, *kinds: str) -> bool:
        return any(atom.kind in kinds for atom in self.atoms())

    def multiple_of(self, part: "Form") -> float | None:
        """Return r if r * part is among the terms of this form."""
        ratios = [self.terms.get(monomial, 0.0) / c for monomial, c in part.terms.items()]
        agree = ratios and all(math.isclose(r, ratios[0], rel_tol=1e-14) for r in ratios)
        return _snap(ratios[0]) if agree and ratios[0] else None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Form) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    def __add__(self, other: "Form") -> "Form":
        return Form([*self.terms.items(), *other.terms.items()])

    def __neg__(self) -> "Form":
        return self.scaled(-1.0)

    def __sub__(self, other: "Form") -> "Form":
        return self + -other

    def scaled(self, factor: float) -> "Form":
        return Form((monomial, c * factor) for monomial, c in self.terms.items())

    def __mul__(self, other: "Form") -> "Form":
        for form, factor in ((self, other.number), (other, self.number)):
            if factor is not None:
                return form.scaled(factor)
        (left, a), (right, b) = self.as_term(), other.as_term()
        return product([*left, *right], a * b)

    def __pow__(self, power: int) -> "Form":
        monomial, coefficient = self.as_term()
        return product([(atom, n * power) for atom, n in monomial], coefficient**power)

    def __truediv__(self, other: "Form") -> "Form":
        return self * other**-1

    def as_term(self) -> tuple[Monomial, float]:
        """Write the form as one term, bracketing a sum."""
        if len(self.terms) <= 1:
            return next(iter(self.terms.items()), ((), 0.0))
        return ((_atom("bracket", self.scaled(1 / self.leading)), 1),), self.leading


def number(value: float) -> Form:
    return Form([((), value)])


ZERO, ONE, HALF = number(0.0), number(1.0), number(0.5)


def lone(monomial: Monomial) -> Atom | None:
    """Return the atom of a monomial that is one atom to the first power."""
    return monomial[0][0] if len(monomial) == 1 and monomial[0][1] == 1 else None


def single(atom: Atom) -> Form:
    return Form([(((atom, 1),), 1.0)])


def _atom(kind: str, argument: Form, nu: Form | None = None) -> Atom:
    return Atom(f"{kind}({argument.key};{nu.key if nu else ''})", kind, argument, nu)


def product(factors: Iterable[tuple[Atom, int]], coefficient: float = 1.0) -> Form:
    """Multiply powers of atoms, merging the exponentials and opening a lone bracket."""
    powers: dict[Atom, int] = {}
    exponent = ZERO
    for atom, n in factors:
        if atom.kind == "exp":
            exponent += atom.argument.scaled(n)
        else:
            powers[atom] = powers.get(atom, 0) + n
    if exponent.number is not None and not 700 < abs(exponent.number) < math.inf:
        coefficient *= math.exp(exponent.number)
    else:
        powers[_atom("exp", exponent)] = 1
    monomial = tuple(sorted(item for item in powers.items() if item[1]))
    if (only := lone(monomial)) and only.kind == "bracket":
        return only.argument.scaled(coefficient)
    return Form([(monomial, coefficient)])


def exp(argument: Form) -> Form:
    return product([(_atom("exp", argument), 1)])


def log(argument: Form) -> Form:
    """Take exponentials out of a logarithm. Other factors stay together: two may be negative."""
    monomial, coefficient = argument.as_term()
    exponent = sum((atom.argument for atom, _ in monomial if atom.kind == "exp"), ZERO)
    size = abs(coefficient) or 1.0
    rest = product([item for item in monomial if item[0].kind != "exp"], coefficient / size)
    return exponent + number(math.log(size)) + (ZERO if rest == ONE else single(_atom("log", rest)))


def cdf(link: str, argument: Form, nu: Form | None = None) -> Form:
    """Return F(argument) for a symmetric F, with the sign fixed by F(-x) = 1 - F(x)."""
    if infinity := sum(filter(math.isinf, argument.terms.values())):
        # An infinite edge, perhaps over a scale. A negative scale makes probabilities negative.
        return ONE if infinity > 0 else ZERO
    if argument.leading < 0:
        return ONE - single(_atom(link, -argument, nu))
    return single(_atom(link, argument, nu))


def fold_odds(form: Form) -> Form:
    """Rewrite each a / (a + b) that holds an exponential as the logistic CDF of log(a / b)."""
    folded = ZERO
    for monomial, coefficient in form.terms.items():
        term = Form([(monomial, coefficient)])
        for atom, n in monomial:
            if atom.kind == "bracket" and n == -1 and atom.argument.has("exp"):
                numerator = product(item for item in monomial if item[0] != atom)
                if ratio := atom.argument.multiple_of(numerator):
                    rest = atom.argument.scaled(1 / ratio) - numerator
                    if min([*rest.terms.values(), *numerator.terms.values()]) > 0:
                        term = cdf("logit", log(numerator) - log(rest)).scaled(coefficient / ratio)
        folded += term
    return folded


class Cdf(NamedTuple):
    """F(argument), where F is the link's standard CDF."""

    link: str
    argument: Form
    nu: Form | None


def as_cdf(form: Form) -> Cdf | None:
    """Return the CDF that a form equals, if it equals one."""
    form = fold_odds(form)
    for sign, candidate in ((1.0, form), (-1.0, ONE - form)):
        # A constant of rounding size is a guard against exactly 0, as in eps + (1 - 2 eps) F.
        atom = Form((m, c) for m, c in candidate.terms.items() if m or abs(c) > ROUNDING).atom
        if atom and atom.kind in CDFS:
            return Cdf(atom.kind, atom.argument.scaled(sign), atom.nu)
    return None
