"""Which parameters matter: at a point, over a range, or along a trajectory."""
