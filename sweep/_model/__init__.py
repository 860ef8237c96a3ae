"""Declarations: models, claims and experiments, and the tracing of their equations."""
