"""Georeferencing and other metadata of rasters, as GDAL sees them."""
