"""`sweep.formulas`: a model in SymPy, with its disease-free state and R0."""
