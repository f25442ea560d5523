"""The same stages over Dask, for images that do not fit in memory."""
