"""Read groups of normal effects that are only nearly normal given the data, as tastes are."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort

from pymc_augment.blocks.vectors.effects import NearlyNormal
from pymc_augment.blocks.vectors.groups import Layout
from pymc_augment.compiling import Array
from pymc_augment.reading.reverse import matrices, rules
from pymc_augment.reading.reverse.walk import Moving, Walk
from pymc_augment.reading.summing import Reading
from pymc_augment.reading.vectors.read import MOST_EFFECTS, Recorder, moments
from pymc_augment.tape.reverse import quadratic
from pymc_augment.tape.reverse.ledger import CannotRecord
from pymc_augment.tape.reverse.linear import Terms
from pymc_augment.tape.reverse.quadratic import NONE
from pymc_augment.tape.reverse.sums import weighted_sums
from pymc_augment.tape.tape import ZERO


class TasteRecorder(Recorder):
    """One attempt to read a mixed logit."""

    def nearly_normal(
        self, hidden: Sequence[Variable], count: int, sure: Collection[Variable]
    ) -> Reading:
        """Hold the deviates of so many groups of effects, along an axis of each hidden variable.

        The checks of the ``sure`` outcomes are left out: a softmax always gives probabilities.
        """
        ledger, unknowns = self._ledger, self._of(hidden)
        entries = _by_group([self._registers(self._graph.values[rv]).shape for rv in hidden], count)
        if (slots := len(entries)) > MOST_EFFECTS:
            raise CannotRecord(f"a group has over {MOST_EFFECTS} effects")
        priors = self._expanded(self._terms(without=[o for o in self._owners if o not in hidden]))
        squares = quadratic.squares_in(ledger, priors[0], unknowns, slots)
        group = quadratic.sole_groups(ledger, unknowns[entries], squares.residuals)
        squares = squares._replace(group=group, entries=entries)
        table = quadratic.slopes(ledger, unknowns, entries, squares.residuals)
        precision, pulls = quadratic.normal_equations(ledger, squares, table)

        tensors = [self._last_linear(rv) for rv in hidden]
        anchors = np.concatenate([self._registers(tensor).ravel() for tensor in tensors])
        order = np.argsort(quadratic.sole_groups(ledger, unknowns[entries], anchors), kind="stable")
        table = quadratic.slopes(ledger, unknowns, entries, anchors[order].reshape(count, slots))
        at_zero, to_anchors = table[0][..., None], table[1:].transpose(1, 2, 0)
        context = ledger.finite_inputs(slots * (slots + 2) * count).reshape(-1, count)
        deviates, slope = context[:slots].T[..., None], context[slots : 2 * slots].T[..., None]
        curvature = context[2 * slots :].T.reshape(count, slots, slots)
        do, times = ledger.apply, partial(matrices.small_product, ledger)
        back = to_anchors.swapaxes(1, 2)
        if (to_anchors == to_anchors[0]).all():
            pulled = matrices.product(
                ledger, back[0], matrices.product(ledger, curvature, back[0].T)
            )
        else:
            pulled = times(back, times(curvature, to_anchors))
        precision = do("add", precision, pulled)
        pulls = do("add", pulls, times(back, do("sub", slope, times(curvature, at_zero)))[..., 0])
        means, root = moments(ledger, precision, pulls)

        effects = np.empty(unknowns.size, int)
        effects[entries] = do("add", means, times(root, deviates)[..., 0].T)
        walk = self._walk_at(hidden, effects)
        for tensor in tensors:  # Their products with the zeros of a design can then be dropped.
            ledger.note_finite(walk.registers(walk[tensor]).ravel())
        total, of_groups = self._by_groups(walk, context[:slots], sure)
        log_sds = do("log", np.diagonal(root, axis1=1, axis2=2)).ravel()
        tables = [
            do("add", total, ledger.total(log_sds)),
            means,
            root[:, *np.tril_indices(slots)].T,
            of_groups,
            at_zero[..., 0].T,
            to_anchors.transpose(1, 2, 0),
        ]
        return self._reading(hidden, NearlyNormal, Layout(entries), tables, [context])

    def _last_linear(self, rv: Variable) -> Variable:
        """Return all that the outcomes see of a variable, if that is linear in it and as large."""
        graph, value, unknowns = self._graph, self._graph.values[rv], self._of([rv])
        terms = [graph.terms[owner] for owner in self._owners if owner in graph.observed]
        for node in reversed(list(toposort(terms))):
            tensor = node.outputs[0]
            if rv not in graph.depends(tensor) or value in ancestors(terms, blockers=[tensor]):
                continue
            with suppress(CannotRecord):
                if np.unique(found := self._registers(tensor)).size == found.size == unknowns.size:
                    quadratic.linear_links(self._ledger, unknowns, found.ravel())
                    return tensor
        return value

    def _walk_at(self, hidden: Sequence[Variable], values: Array) -> Walk:
        """Return a walk that records the model anew, at other registers."""
        known = dict(self._inputs.known)
        for value in (self._graph.values[rv] for rv in hidden):
            like = self._registers(value)
            known[value], values = (
                Moving(values[: like.size].reshape(like.shape)),
                values[like.size :],
            )
        return Walk(self._ledger, known, rules.apply, self._graph.stable)

    def _by_groups(
        self, walk: Walk, by_group: Array, sure: Collection[Variable]
    ) -> tuple[Array, Array]:
        """Record the log density, and each group's part of it."""
        ledger, count = self._ledger, by_group.shape[1]
        parts = {o: walk.registers(walk[self._graph.terms[o]]).ravel() for o in self._owners}
        terms, _ = self._expanded(np.concatenate(list(parts.values())))
        _, conditions = self._expanded(np.concatenate([parts[o] for o in parts if o not in sure]))
        never = ledger.apply("switch", conditions, ZERO, ledger.constants(-np.inf))
        registers, weights = np.r_[terms.register, never], np.r_[terms.weight, np.ones(never.size)]
        group = quadratic.sole_groups(ledger, by_group, registers)
        terms = Terms(np.where(group == NONE, count, group), registers, weights)
        sums = weighted_sums(ledger, terms, count + 1)
        return np.array(ledger.total(sums)), sums[:-1]


def _by_group(shapes: Sequence[tuple[int, ...]], count: int) -> Array:
    """Return slots x groups of places among some variables' entries, end to end."""
    parts, start = [], 0
    for shape in shapes:
        places = start + np.arange(np.prod(shape)).reshape(shape)
        parts.append(np.moveaxis(places, shape.index(count), -1).reshape(-1, count))
        start += places.size
    return np.vstack(parts)
