"""Simulation studies: a design is simulated and fitted many times, and the fits are scored."""
