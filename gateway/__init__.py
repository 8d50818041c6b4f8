"""State of charge, energy and health of a battery, from its BMS's readings.

`analyse` is the whole of the Python API. The modules are internal.
"""

from gateway.app.analysis import analyse

__all__ = ["analyse"]
