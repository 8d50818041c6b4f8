"""Packs in parallel as one battery, made from what the packs report."""
