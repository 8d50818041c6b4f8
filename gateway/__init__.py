"""State of charge from a BMS's CAN bus. The modules are internal: see docs/compatibility.md."""
