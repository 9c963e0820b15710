"""NetCDF, which is only read."""
