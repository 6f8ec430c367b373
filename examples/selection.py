"""Which of seven measurements predict diabetes, by spike and slab, as in Holmes and Held (2006).

The data on 532 Pima women are from Smith and others (1988).
"""

from pathlib import Path

import pymc_augment as pma
from benchmarks.priors import pima_selection
from examples import report


def main(output: Path, quick: bool = False):
    with pima_selection():
        report.show("Who samples what", pma.explain())
        result = pma.sample(**report.settings(quick))
        report.show("Each covariate", pma.inclusion_table(result).round(3))
    report.show("The most probable models", pma.top_models(result).round(3))
    pma.plot_inclusion(result)
    report.save(output / "selection.png")


if __name__ == "__main__":
    main(Path("output"))
