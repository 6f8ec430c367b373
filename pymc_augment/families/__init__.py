"""One file per augmentation: from a predictor to a Gaussian pseudo-observation per row."""
