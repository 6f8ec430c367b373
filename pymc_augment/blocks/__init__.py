"""The kinds of block that a chain can hold, each in plain arrays."""
