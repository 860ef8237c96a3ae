"""Regime maps, claims, sensitivity, plots and the xarray accessor."""
