"""The passes over a `Forest`: upwards for the sum over labels, and downwards for their draws.

Chains whose links allow every pair of states are filtered in scaled probabilities. Elsewhere a
state that has underflowed could be the only one left later, so the pass is made in logs.
"""

from typing import NamedTuple

import numpy as np

from pymc_augment.calls.flow import Arrays
from pymc_augment.compiling import Array, inlined, internal, lean_kernel
from pymc_augment.sums import dot
from pymc_augment.variates.elementary import exp, log, select
from pymc_augment.variates.stream import reserve, uniform_at

_ARE_CHAINS, _IN_LOGS = range(2)
_WIDEST_LINK = 150.0  # The range of a link's log chances, up to which scaling is safe.
_SMALL, _LARGE = 1e-100, 1e100


class Shares(NamedTuple):
    """States x kinds of ``logs``, and of ``shares``: their exponentials over the largest's.

    ``tops`` are those largest logs. ``totals`` are the sums of the lone kinds' shares, and
    ``log_totals`` the logs of their whole sums. ``held`` is a kind, or -1, and the only state that
    it may have.
    """

    logs: Array
    shares: Array
    tops: Array
    totals: Array
    log_totals: Array
    held: Array


class Links(NamedTuple):
    """The linked labels, in the order of a `Forest`.

    ``below`` is the density of a label's own terms and of all under it, by its state, and
    ``messages`` is that summed with its link, by its parent's state. They and the links'
    ``chances`` are scaled, or are logs, as ``flags`` say.
    """

    kind: Array
    parent: Array
    link: Array
    repeats: Array
    chances: Array
    below: Array
    messages: Array
    flags: Array


@lean_kernel
def sum_lone(tables: Array, singles: Array, repeats: Arrays, out: Shares) -> float:
    """Fill `Shares`. Return the log density with the lone labels summed, and the others' tops."""
    logs, shares, tops, totals, log_totals, held = out
    lone, linked = repeats
    states, kinds = logs.shape
    if kinds < states:  # The longer axis is to be the inner one, so that it vectorises.
        _sum_few(singles, out)
    else:
        for i in range(kinds):
            tops[i] = -np.inf
        for i in range(totals.size):
            totals[i] = 0.0
        for k in range(states):
            given, row = singles[k], logs[k]
            for i in range(kinds):
                row[i] = select(given[i] < np.inf, given[i], -np.inf)
            if held[0] >= 0 and k != held[1]:
                row[held[0]] = -np.inf
            for i in range(kinds):
                tops[i] = select(row[i] > tops[i], row[i], tops[i])
        for k in range(states):
            row, own = logs[k], shares[k]
            for i in range(kinds):
                own[i] = exp(row[i] - tops[i])
            for i in range(totals.size):
                totals[i] += own[i]
    for i in range(totals.size):
        log_totals[i] = tops[i] + log(totals[i])
    total = tables[0] + dot(lone, log_totals) + dot(linked, tops[lone.size :])
    return total if total < np.inf else -np.inf


@internal
def _sum_few(singles: Array, out: Shares) -> None:
    logs, shares, tops, totals, _, held = out
    states, kinds = logs.shape
    for i in range(kinds):
        top = -np.inf
        for k in range(states):
            is_allowed = singles[k, i] < np.inf and (i != held[0] or k == held[1])
            logs[k, i] = select(is_allowed, singles[k, i], -np.inf)
            top = max(top, logs[k, i])
        tops[i] = top
        for k in range(states):
            shares[k, i] = logs[k, i] - top
    for n in range(shares.size):
        shares.flat[n] = exp(shares.flat[n])
    for i in range(totals.size):
        totals[i] = 0.0
        for k in range(states):
            totals[i] += shares[k, i]


@lean_kernel
def sum_linked(so_far: Array, pairs: Array, own: Shares, links: Links) -> float:
    """Fill `Links`, and return the whole summed log density."""
    states, total = pairs.shape[1], so_far[0]
    in_logs = not links.flags[_ARE_CHAINS]
    for n in range(pairs.shape[0]):
        table, top, bottom = links.chances[n], -np.inf, np.inf
        for j in range(states):
            for k in range(states):
                table[j, k] = select(pairs[n, j, k] < np.inf, pairs[n, j, k], -np.inf)
                top, bottom = max(top, table[j, k]), min(bottom, table[j, k])
        in_logs |= not top - bottom < _WIDEST_LINK
        total += links.repeats[n] * top
        for m in range(table.size):
            table.flat[m] -= top
    links.flags[_IN_LOGS] = in_logs
    if in_logs:
        total += _upwards_in_logs(own, links)
    else:
        for m in range(links.chances.size):
            links.chances.flat[m] = exp(links.chances.flat[m])
        total += _upwards_in_two(own, links) if states == 2 else _upwards(own, links)
    return total if total < np.inf else -np.inf


@internal
def _upwards(own: Shares, links: Links) -> float:
    kind, parent, link, _, chances, below, messages, _ = links
    states, total = below.shape[1], 0.0
    for i in range(kind.size):
        has_child, mass = i > 0 and parent[i - 1] == i, 0.0
        for k in range(states):
            below[i, k] = own.shares[k, kind[i]] * (messages[i - 1, k] if has_child else 1.0)
            mass += below[i, k]
        if parent[i] < 0 or not _SMALL < mass < _LARGE:
            total += log(mass)
            for k in range(states):
                below[i, k] /= mass
        if parent[i] >= 0:
            for j in range(states):
                messages[i, j] = dot(below[i], chances[link[i], j])
    return total


@internal
def _upwards_in_two(own: Shares, links: Links) -> float:
    """The same for two states, with the message kept in the processor's registers."""
    kind, parent, link, _, chances, below, messages, _ = links
    of_first, of_second, first, second, total = own.shares[0], own.shares[1], 1.0, 1.0, 0.0
    for i in range(kind.size):
        at = np.uint64(kind[i])
        a, b = of_first[at] * first, of_second[at] * second
        if parent[i] < 0 or not _SMALL < a + b < _LARGE:
            total += log(a + b)
            a, b = a / (a + b), b / (a + b)
        below[i, 0], below[i, 1] = a, b
        first = second = 1.0
        if parent[i] >= 0:
            n = np.uint64(link[i])
            first = chances[n, 0, 0] * a + chances[n, 0, 1] * b
            second = chances[n, 1, 0] * a + chances[n, 1, 1] * b
            messages[i, 0], messages[i, 1] = first, second
    return total


@internal
def _upwards_in_logs(own: Shares, links: Links) -> float:
    kind, parent, link, _, chances, below, messages, _ = links
    states, total = below.shape[1], 0.0
    for i in range(kind.size):
        for k in range(states):
            below[i, k] = own.logs[k, kind[i]] - own.tops[kind[i]]
    for i in range(kind.size):
        if parent[i] < 0:
            mass = _log_sum(below[i], below[i], 0.0)
            total += mass
            for k in range(states):
                below[i, k] -= mass
        else:
            for j in range(states):
                messages[i, j] = _log_sum(below[i], chances[link[i], j], 1.0)
                below[parent[i], j] += messages[i, j]
    return total


@internal
def _log_sum(logs: Array, others: Array, adds_others: float) -> float:
    """Return the log of the sum of the exponentials of ``logs``, perhaps plus ``others``."""
    top, total = -np.inf, 0.0
    for k in range(logs.size):
        top = max(top, logs[k] + select(adds_others > 0, others[k], 0.0))
    if top == -np.inf:
        return top
    for k in range(logs.size):
        total += exp(logs[k] + select(adds_others > 0, others[k], 0.0) - top)
    return top + log(total)


@inlined
def _chance(links: Links, i: int, given: int, k: int) -> float:
    """Return the probability of a state, given the parent's and all that lies below."""
    below, is_root = links.below[i, k], links.parent[i] < 0
    if links.flags[_IN_LOGS]:
        if not is_root:
            below += links.chances[links.link[i], given, k] - links.messages[i, given]
        return exp(below)
    if is_root:
        return below
    return below * links.chances[links.link[i], given, k] / links.messages[i, given]


@lean_kernel
def weigh_lone(repeats: Array, own: Shares, out: Array) -> None:
    """Write how many lone labels of each kind are expected in each state, and zero the rest."""
    for k in range(out.shape[0]):
        row, shares = out[k], own.shares[k]
        for i in range(repeats.size):
            row[i] = repeats[i] * shares[i] / own.totals[i]
        for i in range(repeats.size, row.size):
            row[i] = 0.0


@lean_kernel
def weigh_linked(links: Links, out: Arrays) -> None:
    """Write each linked label's probabilities, and add up those of each kind of label and link."""
    probabilities, singles, pairs = out
    states = probabilities.shape[1]
    for m in range(pairs.size):
        pairs.flat[m] = 0.0
    if states == 2 and not links.flags[_IN_LOGS]:
        _weigh_in_two(links, out)
        return
    for i in range(links.kind.size - 1, -1, -1):
        parent = links.parent[i]
        for k in range(states):
            probabilities[i, k] = 0.0
        if parent < 0:
            for k in range(states):
                probabilities[i, k] = _chance(links, i, 0, k)
        else:
            for j in range(states):
                of_parent = probabilities[parent, j]
                for k in range(states):
                    both = select(of_parent > 0.0, of_parent * _chance(links, i, j, k), 0.0)
                    probabilities[i, k] += both
                    pairs[links.link[i], j, k] += both
        for k in range(states):
            singles[k, links.kind[i]] += probabilities[i, k]


@internal
def _weigh_in_two(links: Links, out: Arrays) -> None:
    probabilities, singles, pairs = out
    kind, parent, link, _, chances, below, messages, _ = links
    first = second = 0.0
    for i in range(kind.size - 1, -1, -1):
        a, b, n = below[i, 0], below[i, 1], np.uint64(link[i])
        if parent[i] < 0:
            first, second = a, b
        else:
            from_first, from_second = first * (1 / messages[i, 0]), second * (1 / messages[i, 1])
            stay_first = from_first * (chances[n, 0, 0] * a)
            to_second = from_first * (chances[n, 0, 1] * b)
            to_first = from_second * (chances[n, 1, 0] * a)
            stay_second = from_second * (chances[n, 1, 1] * b)
            first, second = stay_first + to_first, to_second + stay_second
            pairs[n, 0, 0] += stay_first
            pairs[n, 0, 1] += to_second
            pairs[n, 1, 0] += to_first
            pairs[n, 1, 1] += stay_second
        probabilities[i, 0], probabilities[i, 1] = first, second
        singles[0, np.uint64(kind[i])] += first
        singles[1, np.uint64(kind[i])] += second


@lean_kernel
def draw_lone(so_far: Array, lone: Arrays, own: Shares, stream: Array, out: Arrays) -> float:
    """Draw the lone labels, and return a log density plus the log probability of the draw.

    A label with no possible state keeps its value.
    """
    (labels, kinds), (first, stride, values), shares = lone, out, own.shares
    origin, total, product = reserve(stream, labels.size), so_far[0], 1.0
    for n in range(labels.size):
        label, kind = np.uint64(labels[n]), np.uint64(kinds[n])
        mass = own.totals[kind]
        if not mass > 0.0:
            continue
        # The running sum ends at the total itself, so no state of no share is ever reached.
        wanted, running, state = uniform_at(origin, n) * mass, 0.0, 0
        for k in range(shares.shape[0] - 1):
            running += shares[k, kind]
            state += running < wanted
        values[label] = first[label] + stride[label] * state
        product *= shares[np.uint64(state), kind] / mass
        if product < _SMALL:
            total, product = total + log(product), 1.0
    return total + log(product)


@lean_kernel
def draw_linked(so_far: Array, nodes: Arrays, links: Links, stream: Array, out: Arrays) -> float:
    """Do the same for the linked labels, each given its parent."""
    (labels, states), (first, stride, values) = nodes, out
    origin, total, product = reserve(stream, labels.size), so_far[0], 1.0
    for i in range(labels.size - 1, -1, -1):
        given = states[links.parent[i]] if links.parent[i] >= 0 else 0
        left, state, chance = uniform_at(origin, i), -1, 0.0
        for k in range(links.below.shape[1]):
            own = _chance(links, i, given, k)
            if own > 0.0:
                state, chance, left = k, own, left - own
                if left < 0.0:
                    break
        states[i] = max(state, 0)
        if state >= 0:
            values[labels[i]] = first[labels[i]] + stride[labels[i]] * state
        product *= chance
        if product < _SMALL:
            total, product = total + log(product), 1.0
    return total + log(product)
