"""Judging a score: how well it separates, and how flat it is."""
