"""Fit regions: their definition, their histograms and their optimisation."""
