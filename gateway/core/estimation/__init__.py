"""Bar-delta filtering: one filter for the mean cell, and one for how each cell differs from it."""
