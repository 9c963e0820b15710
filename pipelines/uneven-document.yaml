# A page, map or card under uneven light. Shading broader than the scale goes, the paper becomes
# white, and the ink black. A blank page stays blank.
steps:
  - screened_poisson: {scale: 4%, saturation: 0.5, normalize: paper}
