"""Checks of single readings, before they are aligned."""
