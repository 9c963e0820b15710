# A page, map or card under uneven light. Shading broader than the scale goes, and the paper,
# which is most of the picture, is pushed to white.
steps:
  - screened_poisson: {scale: 4%, saturation: 0}
  - color_balance: {saturation: [0.5, 25]}
