"""From a PyMC graph to a description in plain arrays.

`selection` decides which variables a step takes, by trying to read each `component` of the model:
its `likelihood`, its `priors`, its `affine` predictor and that predictor's `layout`. The `guard`
then compares the result with the model's own log density.
"""
