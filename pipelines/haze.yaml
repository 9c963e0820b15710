# Haze or veiling glare: a smooth layer of light over the scene.
steps:
  - screened_poisson: {scale: 20%, saturation: 0.2}
  - ace: {alpha: 2}
