"""A regression in plain arrays: a chain's state, its densities and its conditionals."""
