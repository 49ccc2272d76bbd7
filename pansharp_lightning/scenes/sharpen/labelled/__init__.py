"""Sharpening xarray's objects: a fit for each date, then the pixels, at once or as a Dask graph."""
