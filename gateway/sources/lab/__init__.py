"""Reading battery cyclers' exports."""
