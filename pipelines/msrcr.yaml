# Multiscale Retinex with colour restoration, with the paper's three scales.
steps:
  - msrcr
