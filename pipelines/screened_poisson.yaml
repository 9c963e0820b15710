# Evens out the light, with the paper's parameters. They suit pictures of about a megapixel:
# for larger ones, add --set screened_poisson.scale=10%
steps:
  - screened_poisson: {}
