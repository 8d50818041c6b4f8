"""Readings in, one sample for each step of the estimator out."""
