"""Trajectories and their outputs; return maps, cycles and exponents."""
