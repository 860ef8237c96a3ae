"""What the papers say of each model, as printed, and this project's own conditions."""
