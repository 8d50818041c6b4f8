"""Fitting a cell model to measurements."""
