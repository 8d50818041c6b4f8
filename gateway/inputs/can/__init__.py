"""CAN frames: from a live bus or a log, and decoded."""
