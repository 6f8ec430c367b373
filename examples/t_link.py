"""A t-link with 8 degrees of freedom is nearly a logit (Albert and Chib, 1993).

Divided by 0.634, its coefficients are close to the logit's. The data are W. H. Wolberg's 699
breast biopsies.
"""

from pathlib import Path

import pandas as pd
import pymc as pm

import pymc_augment as pma
from benchmarks.models import cancer
from examples import report
from examples.breast_cancer import PUBLISHED as TERMS

T8_PER_LOGIT = 0.634


def main(output: Path, quick: bool = False):
    comparison = report.race(cancer(lambda eta: pma.t_link(eta, nu=8)), quick)
    logit = cancer(pm.math.sigmoid)
    runs = {
        "t(8) / 0.634": report.labelled(comparison.idata, beta=TERMS),
        "t(8) / 0.634, NUTS": report.labelled(comparison.nuts_idata, beta=TERMS),
    }
    for run in runs.values():
        run.posterior["beta"] = run.posterior["beta"] / T8_PER_LOGIT
    runs["logit"] = report.labelled(report.sample(logit, pma.auto_step(logit), quick), beta=TERMS)
    tables = {name: report.summary(run)[["mean", "sd"]] for name, run in runs.items()}
    report.show("Coefficients on the logit's scale", pd.concat(tables, axis=1))
    report.plot_forest(runs, output / "t_link_forest.png")


if __name__ == "__main__":
    main(Path("output"))
