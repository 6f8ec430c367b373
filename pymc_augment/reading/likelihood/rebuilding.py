"""Turn a normal form back into a graph, made of the user's own nodes where they fit."""

from functools import reduce
from operator import add, mul

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_augment.reading.likelihood.algebra import Atom, Form, Monomial, lone
from pymc_augment.reading.likelihood.entries import Entries, symbolic_length


def axes_of(form: Form) -> set[int]:
    """Return the axes of the result along which a form can differ."""
    return set().union(*(atom.argument.axes for atom in form.atoms() if atom.kind == "leaf"))


def broadcast_like(tensor: Variable, model: Variable) -> Variable:
    """Broadcast a tensor to the leading axes of another, whatever their lengths come to be."""
    if tensor.broadcastable == model.broadcastable[: tensor.ndim]:
        return tensor
    return pt.broadcast_to(tensor, [symbolic_length(model, i) for i in range(tensor.ndim)])


class Builder:
    """Remembers which node of the user's graph has which form, and builds forms from them."""

    def __init__(self) -> None:
        self._originals: list[tuple[Form, Entries]] = []

    def remember(self, form: Form, entries: Entries) -> None:
        """Offer a node for reuse. Of two that are multiples of each other, the first is used."""
        if form.number is None and not entries.pinned:
            is_leaf = len(form.terms) == 1 and lone(next(iter(form.terms)))
            # x[-1] is worth keeping, as it follows the length of x.
            if not is_leaf or (entries.operation == "Subtensor" and not entries.view):
                self._originals.append((form, entries))

    def build(self, form: Form, ndim: int) -> Variable:
        """Return a graph of ``ndim`` axes that computes a form."""
        parts = []
        for original, entries in sorted(self._originals, key=lambda pair: -len(pair[0].terms)):
            if (ratio := form.multiple_of(original)) and entries.axes == axes_of(original):
                parts.append(_scaled(entries.tensor(ndim), ratio))
                form = Form(item for item in form.terms.items() if item[0] not in original.terms)
        parts += [self._term(monomial, c, ndim) for monomial, c in form.terms.items()]
        return reduce(add, parts) if parts else self._term((), 0.0, ndim)

    def _term(self, monomial: Monomial, coefficient: float, ndim: int) -> Variable:
        above = [self._atom(atom, ndim) for atom, n in monomial for _ in range(n)]
        below = [self._atom(atom, ndim) for atom, n in monomial for _ in range(-n)]
        if above:
            term = _scaled(reduce(mul, above), coefficient)
        else:
            term = pt.constant(np.full((1,) * ndim, coefficient))
        return term / reduce(mul, below) if below else term

    def _atom(self, atom: Atom, ndim: int) -> Variable:
        if atom.kind == "leaf":
            # The logarithm of a float32 exposure would lose digits that the model keeps.
            return atom.argument.tensor(ndim).astype("float64")
        argument = self.build(atom.argument, ndim)
        if atom.nu is not None:
            return pt.exp(pm.StudentT.logcdf(argument, self.build(atom.nu, ndim), 0.0, 1.0))
        return _FUNCTIONS[atom.kind](argument)


_FUNCTIONS = {
    "bracket": lambda x: x,
    "exp": pt.exp,
    "log": pt.log,
    "logit": pt.sigmoid,
    "probit": pm.math.invprobit,
}


def _scaled(tensor: Variable, factor: float) -> Variable:
    if abs(factor) == 1:
        return tensor if factor > 0 else -tensor
    return pt.constant(np.float64(factor)) * tensor
