# Release 1's haze.
steps:
  - screened_poisson: {scale: 20%, saturation: 0.2}
  - ace: {alpha: 2}
