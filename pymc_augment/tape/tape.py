"""Programs over an array of *registers*, interpreted by cached kernels.

Scales, cut-points, their log prior and entries of a design are arbitrary functions of some
unconstrained *hyperparameters*. Compiling those functions for each model would cost seconds, so
they are recorded on a tape. Its *core* is short, and runs whenever a scale moves. Its *wide* part
computes the design, and runs only when a parameter inside that does.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from pymc_augment.calls.flow import Call, Calls, Into, run
from pymc_augment.compiling import Array, kernel
from pymc_augment.costs import CALL, CHOLESKY, INSTRUCTION, RUN_ENTRY
from pymc_augment.tape.ancestry import Ancestry
from pymc_augment.tape.runs import Run

ONE, ZERO, FIRST_HYPER = 0, 1, 2
OPERATIONS = (
    *("mul", "add", "sub", "div", "exp", "log", "switch", "lt", "le", "eq", "pow", "sqrt"),
    *("abs", "log1p", "expm1", "softplus", "gammaln", "erfc", "tanh", "sin", "arctan"),
)
_MUL, _ADD, _SUB, _DIV, _EXP, _LOG, _SWITCH, _LT, _LE, _EQ, _POW, _SQRT = range(12)
_ABS, _LOG1P, _EXPM1, _SOFTPLUS, _GAMMALN, _ERFC, _TANH, _SIN, _ARCTAN = range(12, 21)

Step: TypeAlias = Array | Run
"""Rows of instructions ``(operation, result, a, b, c)``, or a run."""
Moved: TypeAlias = Sequence[int] | None
"""The hyperparameters that may have changed; None for all."""


@dataclass(frozen=True)
class Tape:
    """Instructions, and the memory that they work on.

    Attributes
    ----------
    code : ndarray
        The core's instructions that depend on a hyperparameter.
    context, wide : list
        The steps that depend only on variables that other steps sample, and the wide part.
    memory : ndarray
        One and zero, the hyperparameters, the rest of the core, and then the wide part.
    size, kept : int
        How many registers are the core's, and how many a draw needs to give the variables' values.
    log_prior : int
        The register that holds the hyperparameters' log prior: the sum of ``prior_terms``.
    moving : ndarray
        Whether each register depends on a variable that another step samples.
    shifts : dict
        For the register of some hyperparameters, one that the code first subtracts from it. The
        state holds the sum of the two, and the register the model's own value.
    """

    code: Array
    context: list[Step]
    wide: list[Step]
    memory: Array
    size: int
    kept: int
    log_prior: int
    prior_terms: Array
    ancestry: Ancestry
    moving: Array
    shifts: dict[int, int] = field(default_factory=dict)

    @property
    def registers(self) -> Array:
        """The core's part of the memory."""
        return self.memory[: self.size]

    def copy(self) -> "Tape":
        """Return the same tape with a memory of its own."""
        return replace(self, memory=self.memory.copy())

    def running(self, hypers: Array, log_prior: Array, moved: Moved = None) -> Calls:
        """Return calls that fill the registers, and a cell with the hyperparameters' log prior.

        With ``moved``, the registers must be current but for those hyperparameters.
        """
        fill = partial(execute, self._following(moved), self.registers, hypers, self.log_prior)
        return [Into(log_prior, fill)] if hypers.size else []

    def _following(self, moved: Moved) -> Array:
        if moved is None or self.shifts:
            return self.code
        return self.code[self.ancestry.reached(moved)[self.code[:, 1]]]

    def shift(self, hypers: Array) -> None:
        """Turn the model's values of the hyperparameters into the state's, in place."""
        if self.shifts:
            execute(self.code, self.registers, hypers, self.log_prior)
            for register, amount in self.shifts.items():
                hypers[register - FIRST_HYPER] += self.registers[amount]

    def run_context(self) -> None:
        """Bring the registers up to date after new inputs were written."""
        run(stepping(self.context, self.memory))

    def running_wide(self) -> Calls:
        """Return calls that fill the wide part, once the core is current."""
        return stepping(self.wide, self.memory)

    def core_work(self, moved: Moved = None) -> float:
        """Count the work of `running`, in nanoseconds."""
        return CALL + INSTRUCTION * len(self._following(moved))

    def wide_work(self) -> float:
        """Count the work of `running_wide`, in nanoseconds."""
        work = float(CALL * len(self.wide))
        for step in self.wide:
            if not isinstance(step, Run):
                work += INSTRUCTION * len(step)
            elif step.operation == "cholesky":
                work += CHOLESKY * (step.out.stop - step.out.start) ** 1.5
            else:
                work += RUN_ENTRY * (step.out.stop - step.out.start)
        return work

    def running_many(self, states: Array, first: int, out: Array) -> Call:
        """Return a call that writes candidates x registers, for the columns ``first`` on."""
        return partial(_run_many, self.code, self.registers, states, first, self.log_prior, out)

    def hypers_behind(self, registers: Array) -> frozenset[int]:
        """Return the hyperparameters that any of these registers depends on."""
        return self.ancestry.of(registers)


def stepping(steps: Sequence[Step], memory: Array) -> Calls:
    """Return calls that take some steps."""
    return [
        step.calling(memory)
        if isinstance(step, Run)
        else partial(execute, step, memory, np.empty(0), ZERO)
        for step in steps
    ]


@kernel
def execute(code: Array, registers: Array, hypers: Array, log_prior: int) -> float:
    """Run instructions at some hyperparameters, and return one register."""
    for i in range(hypers.size):
        registers[FIRST_HYPER + i] = hypers[i]
    for i in range(code.shape[0]):
        # Unsigned places spare the checks for an index that counts from the end.
        operation = code[i, 0]
        a, b = registers[np.uint32(code[i, 2])], registers[np.uint32(code[i, 3])]
        if operation == _MUL:
            value = a * b
        elif operation == _ADD:
            value = a + b
        elif operation == _SUB:
            value = a - b
        elif operation == _DIV:
            value = a / b
        elif operation == _EXP:
            value = math.exp(a)
        elif operation == _LOG:
            value = np.log(a)
        elif operation == _SWITCH:
            value = b if a != 0.0 else registers[np.uint32(code[i, 4])]
        elif operation == _LT:
            value = 1.0 if a < b else 0.0
        elif operation == _LE:
            value = 1.0 if a <= b else 0.0
        elif operation == _EQ:
            value = 1.0 if a == b else 0.0
        elif operation == _POW:
            value = a**b
        elif operation == _SQRT:
            value = np.sqrt(a)
        elif operation == _ABS:
            value = abs(a)
        elif operation == _LOG1P:
            value = math.log1p(a)
        elif operation == _EXPM1:
            value = math.expm1(a)
        elif operation == _SOFTPLUS:
            value = (a if a > 0.0 else 0.0) + math.log1p(math.exp(-abs(a)))
        elif operation == _GAMMALN:
            value = math.lgamma(a)
        elif operation == _ERFC:
            value = math.erfc(a)
        elif operation == _TANH:
            value = math.tanh(a)
        elif operation == _SIN:
            value = math.sin(a)
        else:
            value = math.atan(a)
        registers[np.uint32(code[i, 1])] = value
    if not registers[log_prior] < np.inf:  # A failed check of a parameter is recorded as NaN.
        registers[log_prior] = -np.inf
    return registers[log_prior]


@kernel
def _run_many(
    code: Array, registers: Array, states: Array, first: int, log_prior: int, out: Array
) -> None:
    for candidate in range(states.shape[0]):
        for i in range(registers.size):
            out[candidate, i] = registers[i]
        execute(code, out[candidate], states[candidate][first:], log_prior)
