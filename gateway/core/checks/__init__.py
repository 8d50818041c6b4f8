"""Checks of the sensors, which run before the filters, and tests of the model after them."""
