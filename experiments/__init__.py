"""Bundled experiments: every `.toml` file here runs by its name."""
