# Horn's model, which thresholds the Laplacian. Higher thresholds soon give false colours.
steps:
  - retinex: {model: horn, lower: 0.5}
