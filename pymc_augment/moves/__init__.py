"""Markov kernels that leave a regression's posterior invariant, one to a file."""
