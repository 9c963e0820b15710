# Release 1's faded-print-reel.
input:
  sequence: true
  region: auto
steps:
  - color_balance: {saturation: 0.5}
  - ace: {alpha: 3}
temporal:
  window: 13
