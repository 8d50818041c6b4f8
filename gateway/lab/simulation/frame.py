"""What the simulator sends."""

Frame = tuple[float, str, int, bytes]
"""Time in seconds, channel, identifier, data."""
