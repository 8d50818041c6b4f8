"""State estimation. Cells are always the last array axis."""
