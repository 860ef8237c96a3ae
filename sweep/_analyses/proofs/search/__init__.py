"""Propose certificates, by linear programming. Nothing here has to be right for a proof to be sound."""
