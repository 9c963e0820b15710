# Backlight, haze or a colour cast: Automatic Color Enhancement (Getreuer 2012).
#   bigenhance run ace -i scan.tif -o scan.zarr
steps:
  - ace: {alpha: 5}
