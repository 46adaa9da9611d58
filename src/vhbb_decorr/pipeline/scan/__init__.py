"""Scans of methods, λ values and seeds."""
