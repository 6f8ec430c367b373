"""The moves of a regression, one to a file. `table` lists them."""
