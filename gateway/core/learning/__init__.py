"""Cell models from a pack's own history."""
