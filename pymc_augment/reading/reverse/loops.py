"""A ``scan`` on a reversible tape: its body is recorded once, and copied for every step."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply

from pymc_augment.compiling import Array
from pymc_augment.reading.reverse.walk import Moving, Walk
from pymc_augment.tape.reverse.ledger import INPUT, CannotRecord, Ledger
from pymc_augment.tape.reverse.operations import MUL
from pymc_augment.tape.tape import ONE


def unrolled(walk: Walk, node: Apply, inputs: list[Any]) -> list[Array]:
    """Return the registers of each output of a scan."""
    op, info, ledger = node.op, node.op.info, walk.ledger
    if info.as_while or info.mit_mot_in_slices or info.n_untraced_sit_sot:
        raise CannotRecord("it has a scan that stops early, or has untraced states")
    if isinstance(inputs[0], Moving) or (steps := int(inputs[0])) < 1:
        raise CannotRecord("it has a scan of no fixed length")
    if any(ledger.in_loop[each.registers].any() for each in inputs if isinstance(each, Moving)):
        raise CannotRecord("it has a scan inside a scan")
    taps = [*info.mit_sot_in_slices, *info.sit_sot_in_slices]
    arrays = [walk.registers(value) for value in inputs[1 : 1 + info.n_seqs + len(taps)]]
    sequences, buffers = arrays[: info.n_seqs], arrays[info.n_seqs :]
    lengths = inputs[1 + len(arrays) :][: info.n_nit_sot]
    pairs = list(zip(buffers, taps, strict=True))
    if any(len(b) != steps - min(lags) for b, lags in pairs) or any(n != steps for n in lengths):
        raise CannotRecord("it has a scan that keeps only some steps")

    first = ledger.size
    shapes = [each.shape[1:] for each in sequences]
    shapes += [buffer.shape[1:] for buffer, lags in pairs for _ in lags]
    stand_ins = [ledger.inputs(shape, in_loop=True) for shape in shapes]
    fixed = inputs[len(inputs) - info.n_non_seqs :]
    body = walk.inside(op.inner_inputs, [*map(Moving, stand_ins), *fixed])
    outputs = [_computed(ledger, walk.registers(body[output])) for output in op.inner_outputs]

    # What does not change from step to step has been recorded outside the loop.
    template = _behind(ledger, first, outputs)
    copies = ledger.allocate(steps * template.size, MUL, is_sequence=True).reshape(steps, -1)
    results = [copies[:, np.searchsorted(template, output)] for output in outputs]
    sources = [each[:steps] for each in sequences]
    for number, (buffer, lags) in enumerate(pairs):
        results[number] = np.concatenate([buffer[: -min(lags)], results[number]])
        sources += [results[number][lag - min(lags) :][:steps] for lag in lags]
    originals = np.concatenate([*(each.ravel() for each in stand_ins), template])
    by_step = np.hstack([*(each.reshape(steps, -1) for each in sources), copies])
    operands = ledger.operands[template]
    column = np.minimum(np.searchsorted(originals, operands), originals.size - 1)
    ledger.operands[copies] = np.where(ledger.in_loop[operands], by_step[:, column], operands)
    ledger.operation[copies] = ledger.operation[template]
    return results


def _computed(ledger: Ledger, registers: Array) -> Array:
    """Return registers of the same values, each of which the loop's body writes."""
    registers = np.array(registers)
    is_passed_on = ~ledger.in_loop[registers] | (ledger.operation[registers] == INPUT)
    copies = ledger.allocate(int(is_passed_on.sum()), MUL, is_sequence=True)
    ledger.operands[copies], ledger.in_loop[copies] = ONE, True
    ledger.operands[copies, 0] = registers[is_passed_on]
    registers[is_passed_on] = copies
    return registers


def _behind(ledger: Ledger, first: int, outputs: Sequence[Array]) -> Array:
    """Return, in order, the registers of a loop's body that its outputs need."""
    is_computed = ledger.in_loop[: ledger.size] & (ledger.operation[: ledger.size] != INPUT)
    is_needed = np.zeros(ledger.size, bool)
    new = np.concatenate([output.ravel() for output in outputs])
    while new.size:
        is_needed[new] = True
        operands = ledger.operands[new].ravel()
        new = np.unique(operands[is_computed[operands] & ~is_needed[operands]])
    return first + np.flatnonzero(is_needed[first:])
