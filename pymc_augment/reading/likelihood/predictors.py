"""The normal form of what stands inside a link: sums and products, with all else left whole."""

import math
from collections.abc import Callable, Mapping
from functools import cache, reduce
from operator import mul, neg, sub, truediv
from typing import Any

from pytensor.graph.basic import Variable

from pymc_augment.reading.likelihood.algebra import ONE, ZERO, Atom, Form, number, single
from pymc_augment.reading.likelihood.constants import constant_value
from pymc_augment.reading.likelihood.entries import Entries
from pymc_augment.reading.likelihood.logcdf import match_logcdf
from pymc_augment.reading.likelihood.rebuilding import Builder
from pymc_augment.reading.likelihood.tracing import Tracer

ARITHMETIC: dict[str, Callable[..., Form]] = {
    "Add": lambda *terms: Form(item for term in terms for item in term.terms.items()),
    "Sub": sub,
    "Neg": neg,
    "Mul": lambda *factors: reduce(mul, factors),
    "TrueDiv": truediv,
    "Reciprocal": ONE.__truediv__,
}
# Deeper nodes are left whole, so that a sum built in a loop cannot overflow Python's stack.
MAX_DEPTH = 60
# Reusing a node above one of these would drag in inputs that its value does not depend on.
_PICKS = frozenset({"Join", "MakeVector", "IncSubtensor", "Second"})


class Predictors:
    """Reads the arguments of links in one likelihood, and builds graphs from what it read."""

    def __init__(self, values: Mapping[Variable, Any], levels: int = 0) -> None:
        self.tracer = Tracer(values, levels)
        self.vectors: dict[Variable, None] = {}  # Those read entry by entry, innermost first.
        self.logcdf = cache(match_logcdf)
        self._builder = Builder()
        self.build = self._builder.build
        self._leaves: dict[Entries, Form] = {}
        self._forms: dict[Entries, tuple[Form, bool]] = {}

    def form(self, entries: Entries) -> Form:
        """Return the normal form of some entries."""
        return self._read(entries, 0)[0]

    def leaf(self, entries: Entries) -> Form:
        """Return the form that leaves some entries whole."""
        entries = Entries(self.tracer.canonical(entries.variable), entries.view)
        if entries not in self._leaves:
            self._leaves[entries] = single(Atom(f"x{len(self._leaves):04}", "leaf", entries))
        return self._leaves[entries]

    def constant(self, entries: Entries) -> Form | None:
        """Return the form of a constant. Only the edges of ordered levels may be infinite."""
        value = constant_value(entries)
        if value is None or (math.isinf(value) and not self.tracer.levels):
            return None
        return number(value)

    def combine(self, entries: Entries, forms: list[Form]) -> Form:
        """Apply an arithmetic node to its operands' forms."""
        if entries.operation in ("TrueDiv", "Reciprocal") and forms[-1] == ZERO:
            return self.leaf(entries)
        if entries.operation == "Mul" and ZERO in forms:
            # A column of zeros must not make its coefficient vanish from the predictor.
            pairs = zip(forms, entries.operands(), strict=True)
            forms = [self.leaf(operand) if form == ZERO else form for form, operand in pairs]
        return ARITHMETIC[entries.operation](*forms)

    def _read(self, entries: Entries, depth: int) -> tuple[Form, bool]:
        """Return the form, and whether the node may stand for it in a rebuilt graph."""
        if entries not in self._forms:
            form, reusable = self._forms[entries] = self._expand(entries, depth + 1)
            if reusable:
                self._builder.remember(form, entries)
            if len(entries.view) == 1 and isinstance(entries.view[0], int):
                self.vectors[entries.variable] = None
        return self._forms[entries]

    def _expand(self, entries: Entries, depth: int) -> tuple[Form, bool]:
        variable, operation = entries.variable, entries.operation
        if (constant := self.constant(entries)) is not None:
            return constant, True
        if depth > MAX_DEPTH or variable in self.tracer.values:
            return self.leaf(entries), True
        if source := self.tracer.source(entries, lookups=entries.pinned):
            form, reusable = self._read(source, depth)
            return form, reusable and operation not in _PICKS
        if operation == "IncSubtensor" and (parts := self.tracer.written(entries)):
            return sum((self._read(part, depth)[0] for part in parts), ZERO), False
        is_arithmetic = operation in ARITHMETIC and variable.dtype.startswith("float")
        if is_arithmetic and not self.logcdf(variable):
            operands = [self._read(operand, depth) for operand in entries.operands()]
            form = self.combine(entries, [form for form, _ in operands])
            return form, all(reusable for _, reusable in operands)
        return self.leaf(entries), True
