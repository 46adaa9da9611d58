"""The ways to get a background. Each builds pyhf workspaces, and fits nothing that is reported."""
