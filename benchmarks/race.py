"""Race against nutpie: ``python -m benchmarks.race [MODEL ...]``.

Run it with nothing else running. The ratios are kept in ``output/ratios.json`` for the picture.
"""

import argparse
from functools import partial
from statistics import median

from pymc.step_methods.compound import BlockedStep
from scipy.stats import gmean

from benchmarks import models
from benchmarks.measuring import economy, figure, header, row, sample, timed
from benchmarks.picture import record

# Each model's draws a chain, and the nutpie adaptation that is faster on it.
RACES = {
    "cancer_probit": (4000, "low_rank"),
    "cancer_t8": (4000, "low_rank"),
    "lung_ordinal": (4000, "low_rank"),
    "pima_logit": (4000, "diag"),
    "default_logit": (4000, "low_rank"),
    "beps_multinomial": (4000, "low_rank"),
    "ripley_gp": (4000, "diag"),
    "epilepsy_poisson": (4000, "diag"),
    "verbagg_logit": (4000, "diag"),
    "flights_probit": (1000, "low_rank"),
    "insteval_ordinal": (1000, "diag"),
}


class StandStill(BlockedStep):
    """A step that does nothing, to time ``pm.sample`` itself."""

    default_tune_steps = 100

    def __init__(self, vars=None, *, model):
        self.vars = model.value_vars

    def step(self, point):
        return dict(point), []


def ceiling(draws=4000):
    """Return the draws a second that ``pm.sample`` takes from two chains that cost nothing."""
    runs = [sample(models.pima_logit(), draws, StandStill).posterior for _ in range(5)]
    return 2 * draws / median(run.attrs["sampling_time"] for run in runs)


def race(entries):
    """Print a table for some models, each with its draws and nutpie's adaptation."""
    ratios = {}
    header(
        "model", "ESS/s", "nutpie", "x sampling", "x call", "x with pm.sample", "sweeps", "passes"
    )
    for build, (draws, adaptation) in entries.items():
        # On the usual spelling of this one, NUTS needs over an hour.
        for_nuts = partial(build, by_hand=True) if build is models.insteval_ordinal else build
        ours, steps = (timed(build, draws, way) for way in ("augment", "steps"))
        peer, name = timed(for_nuts, draws, adaptation), build.__name__
        ratios[name] = (
            ours.sampling / peer.sampling,
            ours.call / peer.call,
            steps.sampling / peer.sampling,
        )
        row(
            name,
            *map(figure, (ours.sampling, peer.sampling, *ratios[name])),
            *economy(ours, build()),
        )
        record(name, ratios[name][0])
    row("geometric mean", "", "", *map(figure, gmean(list(ratios.values()))), "", "")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", metavar="MODEL", help=", ".join(RACES))
    race({getattr(models, name): RACES[name] for name in parser.parse_args().models or RACES})
    print(f"\nA step that does nothing makes {ceiling():,.0f} draws a second.")


if __name__ == "__main__":
    main()
