"""NumPy and numba on one tile or panel. No dask, no xarray."""
