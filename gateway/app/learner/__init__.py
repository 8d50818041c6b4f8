"""The daemon's fits, each in a process of its own."""
