"""Pictures. Each takes `ax=` and returns matplotlib objects."""
