"""The rule for labels, and the front of the engine."""
