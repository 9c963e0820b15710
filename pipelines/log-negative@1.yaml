# Release 1's log-negative.
steps:
  - transfer: {from: cineon, to: srgb, white: 800}
  - color_balance: {saturation: 0.1}
  - ace: {alpha: 2}
temporal:
  window: 13
