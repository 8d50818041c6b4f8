"""The papers' filters for a single fitted cell."""
