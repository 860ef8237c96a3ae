"""Attractors as those of a return map: the stroboscopic map of a forced model, or a Poincaré map."""
