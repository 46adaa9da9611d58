"""The run directory: its layout, its results, and what in it is up to date."""
