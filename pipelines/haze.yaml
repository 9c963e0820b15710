# Haze or veiling glare: a smooth layer of light over the scene.
input:
  region: auto
  outside: enhance
  color: managed
steps:
  # The veil is what lies under each channel's darkest parts.
  - color_balance: {saturation: [0.2, 0], max_gain: 4}
  # Some local contrast, for where it is thicker. Hues and a white sky stay.
  - ace: {alpha: 2, strength: 0.4, max_gain: 2, keep_hue: true}
