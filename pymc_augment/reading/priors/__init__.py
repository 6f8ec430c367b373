"""Each Gaussian variable as an affine function of independent standard coordinates.

A centred ``Normal(mu, sd)`` becomes ``mu + sd * x``, which is what the non-centred spelling says
outright. From here on the two are the same model.
"""
