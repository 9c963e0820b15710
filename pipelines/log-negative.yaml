# A camera negative scanned to Cineon log, made ready for an sRGB display. Such scans are
# positives already; add 'invert: true' for one that looks like the negative.
# For a reel, give a pattern such as reel/%06d.dpx. All its frames get one grade.
input:
  region: auto
  outside: enhance
  color: managed
steps:
  # White is set above the usual 685, so that highlights reach the next steps.
  - transfer: {from: cineon, to: srgb, white: 800}
  - color_balance: {saturation: 0.5, scope: all, max_gain: 6}
  - ace: {alpha: 2, scope: all, strength: 0.3, max_gain: 1.5}
