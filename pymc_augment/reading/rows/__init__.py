"""Read any likelihood from its own log density: `inputs`, then `terms`, then `programs`."""
