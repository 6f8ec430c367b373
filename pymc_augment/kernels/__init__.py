"""Markov kernels. Each sees a target log density, and nothing of the model behind it."""
