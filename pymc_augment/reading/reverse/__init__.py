"""Record a PyTensor graph on a tape that gives its gradient."""
