# Deep shadows beside highlights: multiscale Retinex (Jobson et al. 1997).
steps:
  - msrcr
