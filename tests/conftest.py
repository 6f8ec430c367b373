import logging

import matplotlib
from hypothesis import HealthCheck, settings

matplotlib.use("Agg")
logging.getLogger("pymc").setLevel(logging.ERROR)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
