"""The papers' single-cell filters, fitting from lab tests, and the simulator."""
