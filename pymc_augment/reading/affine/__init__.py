"""A predictor's graph as an affine function of the coefficients, with its scales on a tape."""
