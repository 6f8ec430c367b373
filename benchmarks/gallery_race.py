"""Check and race ten more data sets: ``python -m benchmarks.gallery_race [MODEL ...]``.

Each is raced against the better of nutpie's two adaptations, and checked against a longer and more
careful NUTS run. The exit status is 1 if any posterior disagrees.
"""

import sys

import pandas as pd

from benchmarks import gallery
from benchmarks.measuring import economy, figure, header, row, sample, timed
from benchmarks.picture import record
from pymc_augment.analysis.agreement import entry_table, flat_draws, gap_limit

# Draws a chain for the race, and for the long run.
RACES = {
    "wells_logit": (4000, 10_000),
    "mroz_probit": (4000, 20_000),
    "cbpp_binomial": (4000, 20_000),
    "quine_negative_binomial": (4000, 20_000),
    "ticks_poisson": (1000, 20_000),
    "poverty_ordinal": (1000, 3000),
    "contraception_slopes": (2000, 5000),
    "chile_softmax": (1000, 4000),
    "caravan_lasso": (1000, 1000),
    "coal_hsgp": (4000, 10_000),
}


def worst_gap(ours, reference):
    """Return the largest gap in a mean or an sd, in Monte Carlo errors, and its limit."""
    table = pd.concat(
        entry_table(flat_draws(ours.posterior[name]), flat_draws(reference.posterior[name]))
        for name in ours.posterior.data_vars
    )
    gaps = table[["mean_gap", "sd_gap"]].to_numpy()
    return gaps.max(), gap_limit(gaps.size, table[["ess", "nuts_ess"]].min(axis=None))


def main(names):
    header(
        "model",
        "ESS/s",
        "nutpie",
        "x sampling",
        "x call",
        "sweeps",
        "passes",
        "gap (limit)",
        "verdict",
    )
    wrong = []
    for name in names:
        (draws, long), build = RACES[name], getattr(gallery, name)
        ours = timed(build, draws, "augment")
        peers = {kind: timed(build, draws, kind) for kind in ("diag", "low_rank")}
        kind = max(peers, key=lambda kind: peers[kind].sampling)
        reference = peers[kind].idata
        if long > draws:
            reference = sample(build(), long, kind, seed=0, nuts={"target_accept": 0.95})
        gap, limit = worst_gap(ours.idata, reference)
        record(name, ratio := ours.sampling / peers[kind].sampling)
        wrong += [name] * (not gap < limit)
        row(
            name,
            figure(ours.sampling),
            f"{figure(peers[kind].sampling)} ({kind})",
            figure(ratio),
            figure(ours.call / max(peer.call for peer in peers.values())),
            *economy(ours, build()),
            f"{gap:.1f} ({limit:.1f})",
            "agrees" if gap < limit else "DISAGREES",
        )
    return bool(wrong)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or RACES))
