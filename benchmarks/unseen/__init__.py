"""Models by writers who had not seen the package: its source, its tests or its manual."""
