"""The xarray accessor, export and plots."""
