"""The plain values that pass from one stage of the pipeline to the next."""
