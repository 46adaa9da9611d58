"""Fitting a classifier. The only part of the package that uses TensorFlow."""
