"""Markov moves on plain arrays, and the schedule that mixes them."""
