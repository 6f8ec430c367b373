"""Exact data-augmentation Gibbs steps for ordinary PyMC models."""
