"""Small groups of jointly normal variables, perhaps within bounds, as hidden variables."""
