"""Chunks, the zarr store, resuming, devices, shards and Dask."""
