"""Run each chain on a worker of a Dask cluster.

It needs ``pip install "dask[distributed]"``. The data are W. H. Wolberg's.
"""

from pathlib import Path

from distributed import Client, LocalCluster

import pymc_augment as pma
from benchmarks.models import cancer_probit
from examples import report
from examples.breast_cancer import PUBLISHED


def main(output: Path, quick: bool = False):
    # On a real cluster, this is Client(address). A worker runs one chain at a time.
    layout = {"n_workers": 1 if quick else 2, "threads_per_worker": 1}
    private = {"host": "127.0.0.1", "dashboard_address": None}
    # Even with no dashboard the scheduler serves HTTP, so that is kept on this machine too.
    private["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    chains, draws = (2, 50) if quick else (4, 1000)
    with LocalCluster(**layout, **private) as cluster, Client(cluster) as client, cancer_probit():
        result = pma.sample(draws, chains=chains, random_seed=0, executor=client)
    named = report.labelled(result, beta=PUBLISHED)
    report.show(f"{chains} chains", report.summary(named, PUBLISHED.values()))
    report.plot_trace(named, output / "dask_chains_trace.png")
    return result


if __name__ == "__main__":
    main(Path("output"))
