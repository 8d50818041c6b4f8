"""Cell models from lab tests or from the history of a pack."""
