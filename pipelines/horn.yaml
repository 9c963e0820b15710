# As retinex, but it removes any even slope of light: Horn's model.
# It thresholds the Laplacian. Higher thresholds soon give false colours.
steps:
  - retinex: {model: horn, lower: 0.5}
