# As retinex, but edges keep their full strength: Land's original model.
steps:
  - retinex: {model: land, upper: null}
