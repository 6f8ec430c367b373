"""Proportional and non-proportional odds, and the jumps between them."""
