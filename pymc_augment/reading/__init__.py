"""From a PyMC graph to a description in plain arrays."""
