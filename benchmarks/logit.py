"""The two logit steps, between which auto_step chooses: ``python -m benchmarks.logit``."""

import pymc_augment as pma
from benchmarks import models
from benchmarks.measuring import figure, header, row, timed

if __name__ == "__main__":
    steps = pma.PolyaGammaStep, pma.HolmesHeldStep
    header("ESS/s", *(step.__name__ for step in steps))
    for name in ("pima_logit", "default_logit", "beps_multinomial", "verbagg_logit"):
        row(name, *(figure(timed(getattr(models, name), 4000, step).sampling) for step in steps))
