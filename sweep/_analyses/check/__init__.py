"""Testing what a paper says against what its model does."""
