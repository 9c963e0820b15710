# Contrast Retinex with the paper's thresholds.
steps:
  - retinex: {}
