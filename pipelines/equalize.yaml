# The strongest global contrast: histogram equalisation of each channel.
steps:
  - equalize: {}
