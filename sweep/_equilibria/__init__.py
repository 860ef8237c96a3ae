"""Finding equilibria, their stability and R0. No trajectories."""
