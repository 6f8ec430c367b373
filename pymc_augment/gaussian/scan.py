"""Update the local scales and indicators of some columns, a *unit* at a time.

A unit's hyperparameters are drawn with its own coordinates integrated out, and with them those of
every *active* column: one whose prior is wider than its likelihood. The rest are held fixed, and
being narrow they tie nothing down. Whether a column is active depends on its own unit alone, so a
visit is an ordinary collapsed Gibbs step, and reversible (Holmes and Held, 2006).

The active set has limited room. A scan that uses it is confined to the states where they all fit,
and from any other state, a scan that uses none is confined to the others.

Among many indicators, a unit that is switched off is *idle*, and is called on only by chance. That
chance joins its target, so the cost follows the included columns and rare ones lose nothing.
"""

import math
from typing import Any, TypeAlias

import numpy as np

from pymc_augment.calls.flow import Arrays
from pymc_augment.compiling import Array, inlined, lean_kernel
from pymc_augment.gaussian.active import COUNT, join, leave, project, weighted_dot
from pymc_augment.gaussian.rounding import LEAST_PIVOT
from pymc_augment.sums import dot
from pymc_augment.tape.tape import FIRST_HYPER, ZERO, execute
from pymc_augment.variates.normal import next_normal
from pymc_augment.variates.stream import next_uniform

GAIN, CENTRE, PLACE = range(3)
"""The rows of the columns' table: the effect is ``gain * state[place] + centre``."""
COLUMNS, HYPERS, CODE, TERMS = range(4)
"""The columns of the units' table, which says where each unit's share of those begins."""
SCALE, INDICATOR, SHARE = range(3)
"""The kinds of local hyperparameter. A share is the log of an entry of a simplex."""
ROOM, SCANS, WIDER, CALLS, WEIGHT, WIDE, FEWEST, MOST, COLLAPSES, LOG_CALLS = range(MODE_SIZE := 10)
"""The entries of ``mode``. The caller sets four: the room of the active set, the share of turns to
take, the ratio of variances that makes a column active, and the chance to call on an idle unit."""

Visit: TypeAlias = tuple[Arrays, Arrays, Arrays, Array, Array, Array]
"""The columns, the units, the buffers, ``mode``, a work space, and the columns being visited.

Passing so many arrays would cost as much as the arithmetic, so every helper is inlined.
"""

_WIDTH, _MOST_SHRINKS = 12.0, 60  # Of a slice, on the scale of a logarithm.
_NO_REGISTER: Any = np.int64(ZERO)  # Typed, so that `execute` is not compiled again for it.
_FREE_SCANS = 1 / 8  # The share that use no active set and have no bounds, if room may run out.
_SQUARES, _SLOPE, _OLD, _MEAN, _NEW = range(-5, 0)  # The last rows of the work space.


@inlined
def _is_wide(columns: Arrays, buffers: Arrays, mode: Array, j: int) -> bool:
    (_, table, norms), (registers, _, precision) = columns, buffers
    return registers[table[GAIN, j]] ** 2 * norms[j] * mode[WEIGHT] > precision[table[PLACE, j]]


@inlined
def _add_column(rows: Arrays, column: Array, amount: float) -> None:
    curvature, slope = rows
    for i in range(slope.size):
        slope[i] += amount * curvature[i] * column[i]


@lean_kernel
def begin(
    columns: Arrays,
    companions: Arrays,
    active: Arrays,
    rows: Arrays,
    buffers: Arrays,
    mode: Array,
    stream: Array,
) -> None:
    """Choose the kind of scan, and fill the active set. The slope comes in at the whole state."""
    registers, state, precision = buffers
    mode[WEIGHT], mode[WIDE], count = 0.0, 0.0, columns[2].size
    for curvature in rows[0]:
        mode[WEIGHT] += curvature / (rows[0].size * mode[WIDER])
    for j in range(count):
        mode[WIDE] += _is_wide(columns, buffers, mode, j)
    mode[FEWEST], mode[MOST], mode[COLLAPSES] = 0.0, count, 0.0
    active[2][COUNT, 0] = 0
    # An active set is drawn afresh however few turns are taken, so a short scan mostly has none.
    if mode[SCANS] < 1.0 and next_uniform(stream) > mode[SCANS]:
        return
    if mode[ROOM] >= count or next_uniform(stream) > _FREE_SCANS:
        if mode[WIDE] <= mode[ROOM]:
            mode[MOST], mode[COLLAPSES] = mode[ROOM], 1.0
        else:
            mode[FEWEST] = mode[ROOM] + 1
    for joining in range(2):
        for number in range(2):
            matrix, table, _ = columns if number else companions
            for j in range(table.shape[1]):
                if not number or (mode[COLLAPSES] and _is_wide(columns, buffers, mode, j)):
                    gain, at = registers[table[GAIN, j]], table[PLACE, j]
                    if joining:
                        join(active, rows, matrix[j], gain, precision[at], at)
                    else:
                        _add_column(rows, matrix[j], gain * state[at])


@inlined
def _set(units: Arrays, buffers: Arrays, entry: int, value: float) -> None:
    hypers = units[1]
    buffers[0][FIRST_HYPER + hypers[0, entry]] = buffers[1][hypers[1, entry]] = value


@inlined
def _is_idle(visit: Visit, count: int) -> bool:
    table, registers, chosen, is_idle = visit[0][1], visit[2][0], visit[5], True
    for a in range(count):
        is_idle &= registers[table[GAIN, chosen[a]]] == 0.0
    return is_idle


@inlined
def _height(visit: Visit, one: int, other: int, count: int) -> float:
    """Return the log density of some units, and leave their own ``L`` and ``y`` for a draw."""
    columns, units, buffers, mode, work, chosen = visit
    (starts, _, code, terms), table, (registers, _, precision) = units, columns[1], buffers
    total, wide, size = 0.0, mode[WIDE], chosen.size
    for unit in (one, other):
        if unit >= 0:
            own_code = code[starts[unit, CODE] : starts[unit + 1, CODE]]
            execute(own_code, registers, mode[:0], _NO_REGISTER)
            for term in range(starts[unit, TERMS], starts[unit + 1, TERMS]):
                total += registers[terms[term]]
    if mode[LOG_CALLS] and _is_idle(visit, count):
        total += mode[LOG_CALLS]
    for a in range(count):
        j, row, own = chosen[a], work[size + a], work[2 * size + a]
        wide += _is_wide(columns, buffers, mode, j)
        gain, slope = registers[table[GAIN, j]], work[_SLOPE, a]
        for b in range(count):
            slope -= row[b] * registers[table[CENTRE, chosen[b]]]
        total += 0.5 * registers[table[CENTRE, j]] * (slope + work[_SLOPE, a])
        mean = gain * slope
        for b in range(a + 1):
            value, above = gain * row[b] * registers[table[GAIN, chosen[b]]], work[2 * size + b]
            for c in range(b):
                value -= own[c] * above[c]
            if b < a:
                own[b] = value / above[b]
                mean -= own[b] * work[_MEAN, b]
            else:
                value += precision[table[PLACE, j]]
                is_sound = value > LEAST_PIVOT * gain * gain * work[_SQUARES, a]
                own[a] = math.sqrt(value) if is_sound else np.nan
        work[_MEAN, a] = mean = mean / own[a]
        total += 0.5 * mean * mean - np.log(own[a])
    if not mode[FEWEST] <= wide <= mode[MOST]:
        return -np.inf
    return total if total < np.inf else np.nan


@inlined
def _shift(visit: Visit, entries: tuple[int, int], old: tuple[float, float], step: float) -> None:
    """Move a scale, flip indicators, or trade between two shares along their log ratio."""
    units, buffers = visit[1], visit[2]
    kind = units[1][2, entries[0]]
    new = old[0] + step, old[1]
    if kind == INDICATOR and step:
        new = 1.0 - old[0], 1.0 - old[1]
    elif kind == SHARE and step:
        lost = np.logaddexp(old[0], old[1]) - np.logaddexp(old[0] + step, old[1])
        new = old[0] + step + lost, old[1] + lost
    for k in range(2):
        if entries[k] >= 0:
            _set(units, buffers, entries[k], new[k])


@inlined
def _update(visit: Visit, pair: Array, entries: tuple[int, int], count: int, stream: Array) -> None:
    """Move one or two hyperparameters, or none if the first is -1, and end on a `_height`."""
    hypers, state = visit[1][1], visit[2][1]
    old, tries, flips = (0.0, 0.0), 0, False
    if entries[0] >= 0:
        old = state[hypers[1, entries[0]]], state[hypers[1, entries[1]]]
        flips = hypers[2, entries[0]] == INDICATOR
        tries = 1 if flips else _MOST_SHRINKS
    level = lower = upper = step = 0.0
    # One loop, so that the helpers are inlined once: the start, the tries, and the way back.
    for attempt in range(tries + 2 if tries else 1):
        if attempt:
            step = 1.0 if flips else lower + (upper - lower) * next_uniform(stream)
            _shift(visit, entries, old, step if attempt <= tries else 0.0)
        height = _height(visit, pair[0], pair[1], count)
        if not attempt:
            # Barker's rule makes a flip a Gibbs draw. By Metropolis's, even odds would alternate.
            u, lower = next_uniform(stream), -_WIDTH * next_uniform(stream)
            level, upper = height + np.log(u / (1.0 - u) if flips else u), lower + _WIDTH
        elif height > level:
            return
        else:
            lower, upper = (step, upper) if step < 0.0 else (lower, step)


@inlined
def _detach(visit: Visit, active: Arrays, rows: Arrays, count: int) -> None:
    """Write the chosen columns' curvature and slope, with the active set integrated out."""
    columns, _, buffers, mode, work, chosen = visit
    (matrix, table, _), (registers, state, _), size = columns, buffers, chosen.size
    for a in range(count):
        j = chosen[a]
        is_wide = _is_wide(columns, buffers, mode, j)
        mode[WIDE] -= is_wide
        work[_OLD, a] = registers[table[CENTRE, j]]
        if not (is_wide and leave(active, table[PLACE, j])):
            work[_OLD, a] += registers[table[GAIN, j]] * state[table[PLACE, j]]
    members = active[2][COUNT, 0]
    for a in range(count):
        column, cross = matrix[chosen[a]], work[a][:members]
        project(active, column, cross)
        work[_SLOPE, a] = dot(column, rows[1]) - dot(cross, active[1][-1])
        for b in range(a + 1):
            work[_SQUARES, a] = whole = weighted_dot(column, rows[0], matrix[chosen[b]])
            value = whole - dot(cross, work[b])
            work[size + a, b] = work[size + b, a] = value
    for a in range(count):
        for b in range(count):
            work[_SLOPE, a] += work[size + a, b] * work[_OLD, b]


@inlined
def _attach(visit: Visit, active: Arrays, rows: Arrays, count: int, stream: Array) -> None:
    """Draw the chosen columns' coordinates, and let the wide ones join the active set."""
    columns, _, buffers, mode, work, chosen = visit
    (matrix, table, _), (registers, state, precision), size = columns, buffers, chosen.size
    has_failed = count > 0 and math.isnan(work[2 * size + count - 1, count - 1])
    for a in range(count - 1, -1, -1):
        j, own = chosen[a], work[2 * size + a]
        value = (work[_MEAN, a] + next_normal(stream)) / own[a]
        state[table[PLACE, j]] = value = state[table[PLACE, j]] if has_failed else value
        for b in range(a):
            work[_MEAN, b] -= own[b] * value
        is_wide = _is_wide(columns, buffers, mode, j)
        mode[WIDE] += is_wide
        work[_NEW, a] = is_wide and mode[COLLAPSES]
        change = registers[table[CENTRE, j]] - work[_OLD, a]
        change += 0.0 if work[_NEW, a] else registers[table[GAIN, j]] * value
        if change != 0.0:
            _add_column(rows, matrix[j], -change)
            for k in range(active[2][COUNT, 0]):
                active[1][-1, k] -= change * work[a, k]
    for a in range(count):
        if work[_NEW, a]:
            gain, at = registers[table[GAIN, chosen[a]]], table[PLACE, chosen[a]]
            join(active, rows, matrix[chosen[a]], gain, precision[at], at)


@lean_kernel
def scan(visit: Visit, turns: Array, active: Arrays, rows: Arrays, stream: Array) -> None:
    """Take the turns, forwards or backwards. Each is a unit and -1, or two units that trade."""
    (starts, hypers, _, _), (_, state, precision), mode = visit[1], visit[2], visit[3]
    chosen, log_calls, backwards = visit[5], np.log(mode[CALLS]), next_uniform(stream) < 0.5
    for turn in range(len(turns)):
        pair = turns[len(turns) - 1 - turn if backwards else turn]
        first, stop = starts[pair[0], HYPERS], starts[pair[0] + 1, HYPERS]
        partner = starts[pair[1], HYPERS] if pair[1] >= 0 else -1
        if mode[SCANS] < 1.0 and next_uniform(stream) > mode[SCANS]:
            continue
        is_swap = partner >= 0 and hypers[2, first] == INDICATOR
        if is_swap and state[hypers[1, first]] == state[hypers[1, partner]]:
            continue
        count: Any = np.int64(0)  # A literal would compile every helper twice.
        for unit in pair:
            for j in range(starts[unit, COLUMNS], starts[unit + 1, COLUMNS] if unit >= 0 else 0):
                chosen[count], count = j, count + 1
        may_rest = mode[CALLS] < 1.0 and partner < 0 and stop == first + 1
        mode[LOG_CALLS] = log_calls if may_rest else 0.0
        if may_rest and _is_idle(visit, count) and next_uniform(stream) > mode[CALLS]:
            for a in range(count):
                at = visit[0][1][PLACE, chosen[a]]
                state[at] = next_normal(stream) / math.sqrt(precision[at])
            continue
        _detach(visit, active, rows, count)
        for number in range(1 if partner >= 0 else max(stop - first, 1)):
            entry = stop - 1 - number if backwards and partner < 0 else first + number
            stays = stop == first or (partner < 0 and hypers[2, entry] == SHARE)
            _update(visit, pair, (-1 if stays else entry, partner), count, stream)
        _attach(visit, active, rows, count, stream)
