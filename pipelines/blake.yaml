# As retinex, but it treats edges alike in all directions: Blake's model.
# It thresholds the gradient's norm.
steps:
  - retinex: {model: blake, lower: 5, upper: 20}
