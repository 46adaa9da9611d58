"""Decorrelation on any table: its readers, the scikit-learn estimator and `decorrelate`."""
