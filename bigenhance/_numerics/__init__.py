"""Arrays in, arrays out: grids, transforms and per-pixel kernels."""
