"""The demo: a simulated pack, the real daemon and a broker in one process."""
