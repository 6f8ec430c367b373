"""Seizure counts in a trial of progabide, with an effect for each patient and each visit.

The data are from Thall and Vail (1990). The published figures are from the blog *Bayesian Analysis
with Stata*, which ran the 2006 scheme on one coefficient at a time.
"""

from pathlib import Path

import pymc as pm

import pymc_augment as pma
from benchmarks.models import epilepsy_poisson
from examples import report

TERMS = ["constant", "base", "treatment", "base x treatment", "age", "visit 4"]
PUBLISHED = [
    *((1.598, 0.077), (0.909, 0.131), (-0.765, 0.363), (0.259, 0.188), (0.383, 0.351)),
    *((-0.100, 0.090), (0.495, 0.055), (0.406, 0.036)),
]


def main(output: Path, quick: bool = False):
    with epilepsy_poisson() as model:
        for effect in ("u", "e"):
            pm.Deterministic(f"sd_{effect}", model[f"tau_{effect}"] ** -0.5)
        older = pma.AuxiliaryMixtureStep(scheme="interarrival")
    comparison = report.race(model, quick)
    runs = {
        "2009 scheme": comparison.idata,
        "2006 scheme": report.sample(model, older, quick),
        "NUTS": comparison.nuts_idata,
    }
    named = {
        name: report.labelled(run, beta=TERMS, sd_u=None, sd_e=None) for name, run in runs.items()
    }
    report.show("Posterior", report.summary(named["2009 scheme"], PUBLISHED))
    report.show("Speed", report.speeds(runs, ["beta", "sd_u", "sd_e", "u", "e"]))
    for name in ("2009 scheme", "2006 scheme"):
        accepted = float(runs[name].sample_stats["correction_accept"].mean())
        print(f"The correction of the {name} accepts {accepted:.0%} of the draws.")
    report.plot_trace(named["2009 scheme"], output / "epilepsy_trace.png")
    report.plot_forest(named, output / "epilepsy_forest.png")


if __name__ == "__main__":
    main(Path("output"))
