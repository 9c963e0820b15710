# Histogram equalisation of each channel.
steps:
  - equalize: {}
