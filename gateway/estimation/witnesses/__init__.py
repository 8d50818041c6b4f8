"""Checks of one sensor against the others, before the filter sees any of them."""
