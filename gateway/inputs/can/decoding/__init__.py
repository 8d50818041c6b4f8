"""Frames in, readings out, as the DBC files and the config say."""
