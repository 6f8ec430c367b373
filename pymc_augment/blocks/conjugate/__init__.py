"""Beta, Gamma and Dirichlet variables, as the hidden variables of a summed block."""
