"""Race against nutpie, and check the posterior: ``python -m benchmarks.race [SET | MODEL ...]``.

Run it with nothing else running. Each model's two samplers are timed one after the other. The exit
status is 1 if any posterior disagrees with no warning.
"""

import logging
import sys
from contextlib import contextmanager

import pandas as pd
import pymc as pm

import pymc_augment as pma
from benchmarks.catalogue import chosen
from benchmarks.measuring import compared_names, header, row, timed
from benchmarks.peer import entries, peer
from benchmarks.report import TITLES, cells, record
from pymc_augment.analysis.agreement import entry_table, gap_limit

_AUDITED_DRAWS = 400


def worst_gap(ours, reference):
    """Return the largest gap in a mean or an sd in Monte Carlo errors, its limit, and each ESS."""
    table = pd.concat(entry_table(ours[name], reference[name]) for name in reference)
    gaps, sizes = table[["mean_gap", "sd_gap"]].to_numpy(), table[["ess", "nuts_ess"]].min()
    return float(gaps.max()), gap_limit(gaps.size, sizes.min()), *map(float, sizes)


@contextmanager
def heard():
    """Collect the warnings that PyMC's logger would show a user."""
    logger, handler, messages = logging.getLogger("pymc"), logging.Handler(), []

    def keep(record):
        if record.levelno >= logging.WARNING or "rhat" in record.getMessage():
            messages.append(record.getMessage())

    handler.emit = keep
    before = logger.level, logger.handlers, logger.propagate
    logger.setLevel(logging.INFO)
    logger.handlers, logger.propagate = [handler], False
    try:
        yield messages
    finally:
        logger.setLevel(before[0])
        logger.handlers, logger.propagate = before[1:]


def checked(build, theirs):
    """Sample as a user would, and judge that run by its warnings, the reference and the audit."""
    options = {"chains": 2, "random_seed": 1, "progressbar": False}
    if isinstance(model := build(), pm.Model):
        options["var_names"] = list({*(rv.name for rv in model.free_RVs), *compared_names(model)})
    with heard() as warnings:
        idata = pma.sample(theirs.draws, model=model, **options)
    gap, limit, ess, nuts_ess = worst_gap(entries(idata), theirs.reference)
    warnings = [text for text in warnings if "takes no variable" not in text]  # It is no alarm.
    found = {"gap": gap, "limit": limit, "ess": ess, "nuts_ess": nuts_ess, "warnings": warnings}
    return found | {"audit": pma.audit(idata, model, max_draws=_AUDITED_DRAWS).passed}


def race(build):
    """Return the figures of one model."""
    theirs = peer(build)
    ours = timed(build, theirs.draws, "augment", names=compared_names(build()))
    return checked(build, theirs) | {
        "ours": ours.sampling,
        "nutpie": theirs.sampling,
        "seconds": ours.ess / ours.call,
        "sampling": ours.sampling / theirs.sampling,
        "call": ours.call / theirs.call,
        "divergent": theirs.divergent,
    }


def main(names):
    header(*TITLES)
    is_right = True
    for build in chosen(names):
        record(build.__name__, found := race(build))
        row(*cells(build.__name__, found))
        is_right &= found["gap"] < found["limit"] or bool(found["warnings"])
    return not is_right


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
