"""The battery logic. It has no I/O and no clock, and imports none of the other parts."""
