"""Models from SBML files."""
