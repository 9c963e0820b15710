# Release 1's uneven-document.
steps:
  - screened_poisson: {scale: 4%, saturation: 0}
  - color_balance: {saturation: [0.5, 25]}
