# Release 1's faded-slide.
steps:
  - color_balance: {saturation: 0.1}
  - ace: {alpha: 3}
  - color_balance: {saturation: 0.1}
