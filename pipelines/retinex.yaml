# Shading and coloured light on sharp-edged subjects: Contrast Retinex (Morel et al. 2009).
steps:
  - retinex: {}
