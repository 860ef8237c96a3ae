"""The built-in models: each module has a `model`."""
