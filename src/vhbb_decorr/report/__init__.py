"""Figures and the page that holds them. Nothing here computes a result."""
