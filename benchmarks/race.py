"""Race against nutpie, and check the posterior: ``python -m benchmarks.race [SET | MODEL ...]``.

Run it with nothing else running. Results are kept in ``output/``: remove ``output/peers`` to
measure nutpie anew. The exit status is 1 if any posterior disagrees.
"""

import sys

import pandas as pd

from benchmarks.catalogue import chosen
from benchmarks.measuring import header, inner, pass_seconds, row, timed
from benchmarks.peer import entries, peer
from benchmarks.report import TITLES, cells, record
from pymc_augment.analysis.agreement import entry_table, gap_limit


def worst_gap(ours, reference):
    """Return the largest gap in a mean or an sd in Monte Carlo errors, its limit, and each ESS."""
    table = pd.concat(entry_table(ours[name], reference[name]) for name in ours)
    gaps, sizes = table[["mean_gap", "sd_gap"]].to_numpy(), table[["ess", "nuts_ess"]].min()
    return float(gaps.max()), gap_limit(gaps.size, sizes.min()), *map(float, sizes)


def race(build):
    """Return the figures of one model."""
    theirs = peer(build)
    ours = timed(build, theirs.draws, "augment")
    gap, limit, ess, nuts_ess = worst_gap(entries(ours.idata), theirs.reference)
    return {
        "ours": ours.sampling,
        "nutpie": theirs.sampling,
        "sampling": ours.sampling / theirs.sampling,
        "call": ours.call / theirs.call,
        "passes": 2 / ours.sampling / pass_seconds(inner(build())),
        "gap": gap,
        "limit": limit,
        "ess": ess,
        "nuts_ess": nuts_ess,
        "divergent": theirs.divergent,
    }


def main(names):
    header(*TITLES)
    is_right = True
    for build in chosen(names):
        record(build.__name__, found := race(build))
        row(*cells(build.__name__, found))
        is_right &= found["gap"] < found["limit"]
    return not is_right


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
