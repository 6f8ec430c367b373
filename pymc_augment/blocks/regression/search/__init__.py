"""How a chain gets from its start to the bulk of the posterior, before any move is fitted."""
