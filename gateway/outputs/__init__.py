"""What the gateway says, and where."""
