"""Fits of a pyhf workspace, whatever model it holds. Nothing here knows of events or configs."""
