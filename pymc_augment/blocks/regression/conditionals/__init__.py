"""Gaussian conditionals of a regression, and the updates that several moves make with them."""
