"""Asking a BMS for its values. This is the only part that transmits on a vehicle's bus."""
