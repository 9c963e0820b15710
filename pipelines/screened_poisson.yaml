# Uneven light on a scene: the screened Poisson equation (Morel et al. 2014).
# The paper's parameters suit about a megapixel:
# for larger ones, add --set screened_poisson.as_megapixels=1
steps:
  - screened_poisson: {}
