# Blake's model, which thresholds the gradient's norm and so favours no direction.
steps:
  - retinex: {model: blake, lower: 5, upper: 20}
