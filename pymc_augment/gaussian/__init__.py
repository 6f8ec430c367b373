"""The conditional Gaussian draw, dense and grouped. Nothing here knows a family."""
