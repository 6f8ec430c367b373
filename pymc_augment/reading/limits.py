"""The sizes past which a model is refused, each with the memory that it would need."""

from pymc_augment.errors import UnsupportedModelError

MOST_DENSE_COORDINATES = 5000
SHORT_SERIES = 32  # Up to this length a series joins the dense block.
MOST_SERIES = 500  # Past this length, a series that is no Markov field is better with NUTS.
MOST_SCALES = 64  # Entries of one variable; each is updated alone, so more are better with NUTS.
LEAST_LOCAL = 5  # Entries of a variable that scales columns one by one; fewer are drawn together.
MOST_ROW_SCALES = 2000  # Distinct scales of one outcome; every evaluation computes them all.
MOST_INNER = 32  # Entries of the parameters that are proposed together; more are better with NUTS.
MOST_REGISTERS = 12_000_000  # Values on a tape, at some 40 bytes each while it is recorded.
MOST_LEVELS = 100
MOST_EXPANDED_ROWS = 5_000_000

SMALL = 8
"""A matrix up to this size mixes a level's effects, and is spelled out entry by entry."""

MOST_EFFECTS = 32
"""Up to this many effects of one level are drawn together."""

ROW_BY_ROW = "too many values would be computed anew whenever it moves"
"""Why a hyperparameter is left to other steps if its tape would be too long."""

_MATRICES = 12  # Square matrices alive at once: Gram matrices, their factors, the proposal.


def check_dense(names: str, count: int) -> None:
    """Refuse a dense block or a Gaussian process that is too large to factor."""
    if count > MOST_DENSE_COORDINATES:
        raise UnsupportedModelError(
            f"Cannot sample {names}: {count:,} coefficients or points form one dense block, and "
            f"the limit is {MOST_DENSE_COORDINATES:,}. It would need about "
            f"{_MATRICES * 8 * count**2 / 1e9:,.1f} GB a chain. Write group effects as u[group], "
            "pass a sparse design, or use NUTS. A Gaussian process can be approximated by "
            "pm.gp.HSGP."
        )


def check_levels(name: str, levels: int, rows: int) -> None:
    """Refuse an outcome with so many levels that the work, quadratic in them, would stall."""
    if levels > MOST_LEVELS:
        need = 8 * (rows * levels * 6 + levels**3)
        raise UnsupportedModelError(
            f"Cannot augment '{name}': it has {levels:,} levels, and the limit is {MOST_LEVELS}. "
            f"It would need about {need / 1e9:,.2f} GB a chain, and work that grows with the "
            "square of the levels. Use NUTS."
        )
