"""From a run directory to its report."""
