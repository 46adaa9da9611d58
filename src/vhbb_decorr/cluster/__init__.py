"""The dask cluster that does the work."""
