"""Labels whose log density is a sum of terms in one label or in two, with no circle among those.

Independent labels, hidden Markov chains and nested presences are all such forests. Passing sums
from the leaves to the roots is forward filtering, and drawing from the roots back is backward
sampling (Chib, 1996).
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_augment.blocks.discrete import passes
from pymc_augment.blocks.hidden import Buffers, Hidden
from pymc_augment.calls.flow import Calls, Into
from pymc_augment.compiling import Array
from pymc_augment.costs import CALL, LABEL_DRAW, LABEL_STATE, LINK_PAIR, LINK_PAIR_IN_LOGS

_MOST_FOR_PLACES, _MOST_PLACES = 4, 128  # Labels, and states of each.
_RANDOM_TRIALS = 2


class Forest(NamedTuple):
    """Which labels share a table, and which are linked.

    A tape's results are a term with no label; states x kinds of the terms in one label; and for
    each kind of link, a parent's states x its child's. Labels of one *kind* have the same terms.

    Attributes
    ----------
    states : int
        A label that has fewer has minus infinity for the rest.
    kind : ndarray
        Of each label. The kinds of the *lone* labels, which have no link, come first.
    drawn : int
        How many labels are variables. The others follow them, and stand for a mixture's rows.
    lone_repeats, linked_repeats : ndarray
        How often each kind counts.
    node, parent, link : ndarray
        The linked labels, each before its parent; that parent's place in this order, or -1; and
        the kind of the link between them.
    first : ndarray
        The value of each drawn label's state 0.
    """

    states: int
    kind: Array
    drawn: int
    lone_repeats: Array
    linked_repeats: Array
    node: Array
    parent: Array
    link: Array
    first: Array


class Labels(Hidden):
    """A `Forest` in one chain.

    Attributes
    ----------
    first, stride : ndarray
        State ``k`` of a label is the value ``first + k * stride``. Only `Windows` changes them.
    """

    def __init__(self, forest: Forest, buffers: Buffers) -> None:
        super().__init__(buffers)
        self.forest, states = forest, forest.states
        kinds, nodes = forest.lone_repeats.size + forest.linked_repeats.size, forest.node.size
        self.singles, self.pairs = self.split(buffers.tables)
        self.first, self.stride = forest.first.astype(float), np.ones(forest.drawn)
        has_parent = forest.parent >= 0
        are_chains = (forest.parent[has_parent] == 1 + np.flatnonzero(has_parent)).all()
        self._shares = passes.Shares(
            logs=np.zeros((states, kinds)),
            shares=np.zeros((states, kinds)),
            tops=np.zeros(kinds),
            totals=np.zeros(forest.lone_repeats.size),
            log_totals=np.zeros(forest.lone_repeats.size),
            held=np.array([-1, 0]),
        )
        self._links = passes.Links(
            kind=forest.kind[forest.node].astype(np.int64),
            parent=forest.parent.astype(np.int64),
            link=forest.link.astype(np.int64),
            repeats=np.bincount(forest.link[has_parent], minlength=len(self.pairs)).astype(float),
            chances=np.zeros(self.pairs.shape),
            below=np.zeros((nodes, states)),
            messages=np.zeros((nodes, states)),
            flags=np.array([are_chains, False], np.int64),
        )
        self._probabilities = np.zeros((nodes, states))
        is_lone = forest.kind[: forest.drawn] < forest.lone_repeats.size
        self._lone = np.flatnonzero(is_lone)
        self.work = 2 * CALL + LABEL_STATE * states * kinds
        self.work += (LINK_PAIR if are_chains else LINK_PAIR_IN_LOGS) * nodes * states**2
        self.drawing_work = 2 * CALL + (LABEL_DRAW + states) * forest.drawn

    def split(self, tables: Array) -> tuple[Array, Array]:
        """Return views of the terms in one label, and of those in two."""
        forest, states = self.forest, self.forest.states
        stop = 1 + states * (forest.lone_repeats.size + forest.linked_repeats.size)
        return tables[1:stop].reshape(states, -1), tables[stop:].reshape(-1, states, states)

    def summing(self) -> Calls:
        forest, summed = self.forest, self.buffers.summed
        repeats = forest.lone_repeats, forest.linked_repeats
        summing = partial(passes.sum_lone, self.buffers.tables, self.singles, repeats, self._shares)
        calls = [Into(summed, summing)]
        if forest.node.size:
            upwards = partial(passes.sum_linked, summed, self.pairs, self._shares, self._links)
            calls.append(Into(summed, upwards))
        return calls

    def weighting(self) -> Calls:
        self.buffers.weights[0] = 1.0
        singles, pairs = self.split(self.buffers.weights)
        calls = [partial(passes.weigh_lone, self.forest.lone_repeats, self._shares, singles)]
        if self.forest.node.size:
            weights = self._probabilities, singles, pairs
            calls.append(partial(passes.weigh_linked, self._links, weights))
        return calls

    def drawing(self) -> Calls:
        forest, (_, _, values, summed, joint, stream, *_) = self.forest, self.buffers
        out = self.first, self.stride, values
        lone = self._lone, forest.kind[self._lone].astype(np.int64)
        calls = [Into(joint, partial(passes.draw_lone, summed, lone, self._shares, stream, out))]
        if forest.node.size:
            nodes = forest.node.astype(np.int64), np.zeros(forest.node.size, np.int64)
            drawing = partial(passes.draw_linked, joint, nodes, self._links, stream, out)
            calls.append(Into(joint, drawing))
        return calls

    def probabilities(self) -> Array:
        """Return labels x states. It follows `weighting`."""
        shares, lone = self._shares, self.forest.lone_repeats.size
        by_kind = shares.shares.copy()
        by_kind[:, :lone] /= shares.totals
        found = by_kind.T[self.forest.kind]
        found[self.forest.node] = self._probabilities
        return found

    def log_density(self, values: Array) -> float:
        forest, shares = self.forest, self._shares
        state, kind = ((values - self.first) / self.stride).astype(int), forest.kind[: forest.drawn]
        child, lone = forest.parent >= 0, forest.lone_repeats.size
        ends = state[forest.node[forest.parent[child]]], state[forest.node[child]]
        # A mixture's rows stay summed.
        rows = forest.lone_repeats - np.bincount(kind, minlength=lone)[:lone]
        with np.errstate(all="ignore"):
            of_rows = rows * shares.log_totals
            total = self.buffers.tables[0] + of_rows[rows != 0].sum()
            total += shares.logs[state, kind].sum() + self.pairs[forest.link[child], *ends].sum()
        return float(total) if total < np.inf else -np.inf

    def trials(self, rng: np.random.Generator) -> list[Array]:
        forest, present = self.forest, self.buffers.values
        is_possible = np.isfinite(self._shares.logs).T[forest.kind[: forest.drawn]]
        found = [present.copy()]
        for _ in range(_RANDOM_TRIALS if forest.drawn else 0):
            state = (is_possible + rng.random(is_possible.shape)).argmax(axis=1)
            found.append(self.first + self.stride * state)
        if not is_possible.all():  # One that we call impossible, which the model must too.
            label, state = np.argwhere(~is_possible)[rng.integers((~is_possible).sum())]
            found.append(present.copy())
            found[-1][label] = self.first[label] + self.stride[label] * state
        return found

    def places(self) -> int:
        """With few labels, as a knot is, each state of each may hold the parameters in a mode."""
        forest = self.forest
        return forest.drawn * min(forest.states, _MOST_PLACES) * (forest.drawn <= _MOST_FOR_PLACES)

    def hold(self, place: int | None) -> None:
        forest, held = self.forest, self._shares.held
        held[0] = -1
        if place is not None:
            each = self.places() // forest.drawn
            held[:] = forest.kind[place // each], place % each * forest.states // each
