"""The demo: a simulated pack, the pipeline, the page and a broker in one process."""
