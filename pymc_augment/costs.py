"""Counted costs, in nanoseconds. Tuning adds these up, so that it never reads a clock.

``python -m benchmarks.costs`` measures them, and holds each move's count against its time. A count
that is off by a factor of two costs little speed, and never exactness.
"""

from typing import NamedTuple

CALL = 100
"""One call of a kernel on short arrays."""
PYTHON_CALL = 5000
"""A return to Python for a few NumPy operations."""
SCALAR = 1.0
"""One indexed load and multiply-add, in a loop that does not vectorise."""
PRODUCT = 0.1
"""One multiply-add in a short vector loop."""
DESIGN_ENTRY, BATCH_ENTRY = 0.08, 0.06
"""One entry of the design: in a pass for one state, and for each of a batch of candidates."""
GRAM_ENTRY = 0.025
"""A Gram matrix, for each of rows x columns**2."""
CHOLESKY = 0.04
"""A Cholesky factor, for each of size**3."""
PIVOT, ELIMINATION = 8.0, 0.35
"""A sparse Cholesky factor, for each unknown and for each multiplication."""
INSTRUCTION, RUN_ENTRY = 4.0, 0.5
"""One scalar instruction of a tape, and one register of a run."""
VISIT = 130
"""Updating one unit of shrunk columns, apart from its code and its passes over the rows."""
LINK = 10_000
"""Preparing a t link for new degrees of freedom."""
BLOCK = 12
"""Proposing and judging one entry of a small block of the state, apart from its density."""
ROW_STEP, ROW_FUNCTION, ROW_BORROWED = 0.12, 0.8, 100.0
"""One line of a row's program, and what a function adds: one of ours, and one of SciPy's."""
LEAPFROG, LEAPFROG_ENTRY = 250, 3.0
"""What NUTS adds to a gradient in each step of a path, and for each of its entries."""
LABEL_STATE, LABEL_DRAW = 2.0, 3.0
"""Summing over one state of a label, and drawing a label apart from its states."""
LINK_PAIR, LINK_PAIR_IN_LOGS = 1.0, 8.0
"""One pair of the states of two linked labels."""
LOG_GAMMA_DRAW = 8.0
"""The log of a gamma variate, and its share of making a conjugate variable from it."""
BOUNDED_ENTRY, NORMAL_ENTRY = 7.0, 5.0
"""One bounded latent, from its quantile; and drawing and weighing one normal effect."""
SAMPLE_DRAW, OTHER_STEPS = 120_000, 400_000
"""What ``pm.sample`` adds to a draw, and what PyMC's steps are taken to add."""
DRIVER_DRAW = 8000
"""What `pymc_augment.sample` adds to a draw: mostly its share of starting a chain."""


class Row(NamedTuple):
    """One row of a family: drawing its latents, and evaluating its likelihood."""

    sweep: float
    likelihood: float

    def plus(self, other: "Row") -> "Row":
        """Return the cost of both."""
        return Row(self.sweep + other.sweep, self.likelihood + other.likelihood)


PROBIT, ORDERED_PROBIT = Row(3.7, 2.2), Row(6.0, 4.5)
STUDENT, ORDERED_STUDENT = Row(11.5, 3.7), Row(14.5, 8.0)
KS_LOGIT, ORDERED_KS_LOGIT = Row(10.0, 1.5), Row(12.0, 3.5)
PG_LOGIT, BINOMIAL, NEGATIVE_BINOMIAL = Row(8.0, 1.5), Row(25.0, 1.5), Row(27.0, 2.0)
POISSON, INTERARRIVAL = Row(29.0, 1.0), Row(23.0, 1.0)
WEIBULL, CLOGLOG, GAMMA = Row(24.0, 1.2), Row(24.0, 4.0), Row(25.0, 1.2)
NORMAL, CENSORED_NORMAL = Row(1.0, 0.5), Row(5.0, 2.5)
T_ERRORS, CENSORED_T_ERRORS = Row(7.0, 2.0), Row(13.0, 4.0)
LAPLACE, CENSORED_LAPLACE = Row(5.0, 0.6), Row(8.0, 3.0)
INFLATION, TRUNCATION = Row(5.0, 3.0), Row(5.0, 4.5)
"""What extra zeros add to a count's row, and what having no zeros does."""
SCALE_BY_ROW = 1.5
"""What a continuous row adds if its scale is not one variable."""
STUDENT_RETRIES = 70.0
"""What rejected proposals add to a t link's sweep as ``nu`` nears zero, a row."""
LAST_ARRIVAL, ARRIVAL_GAP = 22.0, 12.0
"""What a Poisson sweep adds for each row with an event, and for each event."""
SOFTMAX_CLASS = 1.0
"""One class of one row, in a softmax's likelihood."""


class Reversed(NamedTuple):
    """A reversible tape's two passes: a loop's start, a scalar operation, and a loop's entry."""

    loop: float = 18.0
    scalar: float = 2.7
    arithmetic: float = 0.33
    function: float = 1.2
    gather: float = 1.0


REVERSED = Reversed()
