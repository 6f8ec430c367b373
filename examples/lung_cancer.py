"""Ordered probit for the response of 299 lung-cancer patients to chemotherapy.

The table is from Holtbrügge and Schumacher (1991), and the published figures from Bayer and Katz
(2019). The textbook sampler keeps each cut-point between its neighbouring latents, so it crawls.
The default integrates the latents out.
"""

from pathlib import Path

import pymc_augment as pma
from benchmarks.models import lung_ordinal
from examples import report

LABELS = {"beta": ["female", "treatment"], "cutpoints": ["cut 1", "cut 2", "cut 3"]}
PUBLISHED = [(-0.338, 0.170), (-0.331, 0.128), (-0.799, 0.105), (0.168, 0.100), (0.791, 0.106)]


def main(output: Path, quick: bool = False):
    model = lung_ordinal()
    comparison = report.race(model, quick)
    runs = {
        "default": comparison.idata,
        "textbook": report.sample(model, pma.AlbertChibStep(model=model, accelerate=False), quick),
        "NUTS": comparison.nuts_idata,
    }
    named = {name: report.labelled(run, **LABELS) for name, run in runs.items()}
    for name in ("default", "textbook"):
        report.show(f"The {name} update", report.summary(named[name], PUBLISHED))
        cutpoints = report.labelled(runs[name], cutpoints=LABELS["cutpoints"])
        report.plot_trace(cutpoints, output / f"lung_cancer_trace_{name}.png")
    report.show("Speed", report.speeds(runs, list(LABELS)))
    report.plot_forest(named, output / "lung_cancer_forest.png")


if __name__ == "__main__":
    main(Path("output"))
