"""The moves of a cumulative regression, on plain arrays."""
