"""A model as a vector field: scales, conserved totals, invariant faces and accumulators."""
