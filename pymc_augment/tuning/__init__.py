"""The sampler of one regression: its moves, their first fit, and how often each runs."""
