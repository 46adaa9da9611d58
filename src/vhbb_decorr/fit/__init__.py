"""From scored events to a cabinetry workspace and its fitted results."""
