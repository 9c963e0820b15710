# log-negative as in release 2, which ignored colour profiles.
input:
  region: auto
  outside: enhance
steps:
  # White is set above the usual 685, so that highlights reach the next steps.
  - transfer: {from: cineon, to: srgb, white: 800}
  - color_balance: {saturation: 0.5, scope: all, max_gain: 6}
  - ace: {alpha: 2, scope: all, strength: 0.3, max_gain: 1.5}
