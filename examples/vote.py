"""Multinomial logit for the votes of 1,525 people, by both of the logit augmentations.

The data are from the British Election Panel Study of 1997-2001. Covariates are standardized, and
the Liberal Democrats are the reference party.
"""

from pathlib import Path

import pymc_augment as pma
from benchmarks.models import beps_multinomial
from examples import report

TERMS = [
    *("intercept", "age", "national economy", "household economy", "Blair", "Hague", "Kennedy"),
    *("Euroscepticism", "political knowledge", "male"),
]


def one_party(result, column):
    """Return the log odds of one party against the reference."""
    draws = {"beta": result.posterior["beta"].values[..., column]}
    return report.from_draws(draws, {"beta_entry": TERMS}, {"beta": ["beta_entry"]})


def main(output: Path, quick: bool = False):
    model = beps_multinomial()
    comparison = report.race(model, quick, step=pma.PolyaGammaStep(model=model))
    runs = {
        "PolyaGammaStep": comparison.idata,
        "HolmesHeldStep": report.sample(model, pma.HolmesHeldStep(model=model), quick),
        "NUTS": comparison.nuts_idata,
    }
    for column, party in enumerate(["Conservative", "Labour"]):
        named = {name: one_party(run, column) for name, run in runs.items()}
        report.show(f"{party} against Liberal Democrat", report.summary(named["PolyaGammaStep"]))
        report.plot_forest(named, output / f"vote_{party.lower()}.png")
    report.show("Speed", report.speeds(runs, ["beta"]))


if __name__ == "__main__":
    main(Path("output"))
