"""An affine predictor as dense columns, factors and sparse columns."""
