# Land's original Retinex: shading is dropped, and edges keep their full strength.
steps:
  - retinex: {model: land, upper: null}
