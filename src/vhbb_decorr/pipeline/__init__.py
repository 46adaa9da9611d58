"""The stages in their order, on a run directory. Each is skipped while it is up to date."""
