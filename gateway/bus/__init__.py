"""From CAN frames to checked, time-aligned cell readings."""
