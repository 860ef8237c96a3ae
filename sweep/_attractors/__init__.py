"""Where trajectories end, and the regime that follows. No files, no xarray."""
