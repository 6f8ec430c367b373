"""Kernels bound to their buffers, and the means to run many without returning to Python."""
