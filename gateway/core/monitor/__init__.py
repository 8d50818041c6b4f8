"""From estimates to reports and events."""
