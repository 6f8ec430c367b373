"""The PyMC side: `CumulativeRegression`, its formulas and checks, and its part of a point."""
