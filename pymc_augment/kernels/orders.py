"""Ways to run several kernels as one."""

from collections.abc import Iterable, Sequence
from functools import partial

from pymc_augment.calls.flow import Calls, Into, When, cell
from pymc_augment.compiling import Array
from pymc_augment.variates.stream import toss


def end_to_end(parts: Iterable[Calls]) -> Calls:
    """Return the calls of each part in turn."""
    return [call for part in parts for call in part]


def in_either_order(parts: Sequence[Calls], stream: Array) -> Calls:
    """Return calls that run the parts forwards or backwards, by a fair coin.

    If each part is reversible then so is the whole, which can therefore serve as a proposal.
    """
    is_backwards = cell()
    return [
        Into(is_backwards, partial(toss, stream)),
        When(is_backwards, end_to_end(parts[::-1]), otherwise=end_to_end(parts)),
    ]
