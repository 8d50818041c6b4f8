"""A simulated pack on a faulty bus."""
