"""Bifurcation curves over a map: seeded by its grid, and followed on their defining equations."""
