"""Ordered probit for lecture ratings, with students crossed with lecturers.

ETH Zurich collected the 73,421 ratings. NUTS needs minutes for them all, so it races on the first
3,000, and the step then samples the whole set alone.
"""

from pathlib import Path

import pymc_augment as pma
from benchmarks.models import insteval_ordinal
from examples import report

LABELS = {
    "beta": ["service course", "student's semester", "semesters since"],
    "cutpoints": ["1 | 2", "2 | 3", "3 | 4", "4 | 5"],
    "sd_student": None,
    "sd_lecturer": None,
}


def main(output: Path, quick: bool = False):
    some = insteval_ordinal(rows=500 if quick else 3000)
    report.show("Who samples what", pma.explain(some))
    comparison = report.race(some, quick, draws=20 if quick else 1000)
    runs = {"AlbertChibStep": comparison.idata, "NUTS": comparison.nuts_idata}
    report.show("Speed on the first ratings", report.speeds(runs, list(LABELS)))
    named = {name: report.labelled(run, **LABELS) for name, run in runs.items()}
    report.plot_forest(named, output / "ratings_forest.png")

    whole = insteval_ordinal(rows=1000 if quick else None)
    result = report.sample(whole, pma.auto_step(whole), quick)
    report.show("All the ratings", report.summary(report.labelled(result, **LABELS)))
    report.show("Speed", report.speeds({"AlbertChibStep": result}, list(LABELS)))
    report.plot_trace(report.labelled(result, **LABELS), output / "ratings_trace.png")


if __name__ == "__main__":
    main(Path("output"))
