"""The block of a regression: coefficients, group effects, and their scales and shapes."""
