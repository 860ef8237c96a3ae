"""A second opinion on a store, by NumPy, SciPy and LAPACK. It imports nothing of the engine."""
