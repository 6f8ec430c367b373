"""The commands behind the published figures: ``python -m benchmarks.NAME``."""
