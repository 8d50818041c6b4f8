"""The circuit model of a cell, its file format, and how to fit one."""
