"""Labels, hidden chains and other integers, as the hidden variables of a summed block."""
