"""The driver that runs a table of decoded values through the pipeline, as `replay` does a log."""
