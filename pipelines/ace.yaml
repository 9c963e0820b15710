# Automatic Color Enhancement with the paper's parameters.
#   bigenhance run ace -i scan.tif -o scan.zarr
steps:
  - ace: {alpha: 5}
