"""Probit regression of malignancy on eight scores of a breast biopsy.

W. H. Wolberg collected the 699 biopsies at the University of Wisconsin Hospitals. The published
figures are those of Bayer and Katz (2019), from a short run of Stan.
"""

from pathlib import Path

import pymc as pm

import pymc_augment as pma
from benchmarks.models import cancer_data
from examples import report

PUBLISHED = {
    "intercept": (-5.280, 0.447),
    "thickness": (0.302, 0.058),
    "size": (0.028, 0.090),
    "shape": (0.307, 0.095),
    "adhesion": (0.153, 0.050),
    "epithelial": (0.074, 0.075),
    "chromatin": (0.281, 0.069),
    "nucleoli": (0.053, 0.050),
    "mitoses": (0.319, 0.137),
}


def main(output: Path, quick: bool = False):
    X, malignant = cancer_data()
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 10, shape=X.shape[1])
        pm.Bernoulli("y", p=pm.math.invprobit(X @ beta), observed=malignant)
        step = pma.AlbertChibStep([beta])  # Ready for pm.sample(step=step).

    # On these raw scores, nutpie's default run can diverge and fail to mix.
    comparison = report.race(model, quick, step=step, nuts_sampler="pymc")
    runs = {"AlbertChibStep": comparison.idata, "NUTS": comparison.nuts_idata}
    named = {name: report.labelled(run, beta=PUBLISHED) for name, run in runs.items()}
    report.show("Posterior", report.summary(named["AlbertChibStep"], PUBLISHED.values()))
    report.show("Speed", report.speeds(runs, ["beta"]))
    report.plot_trace(named["AlbertChibStep"], output / "breast_cancer_trace.png")
    report.plot_forest(named, output / "breast_cancer_forest.png")


if __name__ == "__main__":
    main(Path("output"))
