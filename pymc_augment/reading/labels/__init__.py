"""Read the terms that hold discrete variables as tables, with an entry for each state."""
