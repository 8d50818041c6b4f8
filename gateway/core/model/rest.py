"""When a pack counts as at rest. The levels are C-rates, and follow from what a sensor can tell."""

NO_CURRENT_C = 0.005
"""A good sensor's offset is less, so a larger current is real on most packs."""
IDLE_C = 0.01
"""Even a fair sensor's offset is less, so a verdict may rest on a larger current."""
LOADED_C = 0.02
"""Less leaves no polarisation worth knowing, and may lie within a sensor's dead band."""
MOST_OFFSET_C = 0.03
"""No working sensor is off by more."""
