"""Scores and categories, and the files that hold them."""
