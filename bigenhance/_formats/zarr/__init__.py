"""zarr, as bare arrays, xarray datasets and OME-Zarr."""
