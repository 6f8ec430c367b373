"""Run a chain on each worker of a Dask cluster, and join the chains into one result.

It needs ``pip install "dask[distributed]"``. Each worker loads the data and builds the model for
itself, so only a seed goes out and only the draws come back. The data are W. H. Wolberg's.
"""

from pathlib import Path

import numpy as np
import xarray as xr
from distributed import Client, LocalCluster

import pymc_augment as pma
from benchmarks.models import cancer_probit
from examples import report
from examples.breast_cancer import PUBLISHED


def run_chain(build_model, seed, draws):
    """Sample one chain where this is called, and return its groups as plain datasets."""
    with build_model():
        options = {"chains": 1, "cores": 1, "progressbar": False, "random_seed": seed}
        result = pma.sample(draws, compute_convergence_checks=False, **options)
    result = result if isinstance(result, xr.DataTree) else result.to_datatree()
    return {group: result[group].to_dataset() for group in ("posterior", "sample_stats")}


def sample_on(client, build_model, chains, draws, seed):
    """Return one result. Its draws depend on the seed, and not on which worker ran what."""
    seeds = np.random.default_rng(seed).integers(2**30, size=chains).tolist()
    parts = client.gather([client.submit(run_chain, build_model, own, draws) for own in seeds])
    groups = {
        group: xr.concat([part[group] for part in parts], "chain").assign_coords(
            chain=range(chains)
        )
        for group in parts[0]
    }
    return xr.DataTree.from_dict(groups)


def main(output: Path, quick: bool = False):
    # On a real cluster, this is Client(address). A worker runs one chain at a time.
    layout = {"n_workers": 1 if quick else 2, "threads_per_worker": 1}
    private = {"host": "127.0.0.1", "dashboard_address": None}
    # Even with no dashboard the scheduler serves HTTP, so that is kept on this machine too.
    private["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**layout, **private) as cluster, Client(cluster) as client:
        chains, draws = (2, 50) if quick else (4, 1000)
        result = sample_on(client, cancer_probit, chains, draws, seed=0)
    named = report.labelled(result, beta=PUBLISHED)
    report.show(f"{chains} chains", report.summary(named, PUBLISHED.values()))
    report.plot_trace(named, output / "dask_chains_trace.png")
    return result


if __name__ == "__main__":
    main(Path("output"))
