"""Read experiments, tables, model files and SBML."""
