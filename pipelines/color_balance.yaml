# Stretches each channel, clipping one sample in a thousand at each end.
steps:
  - color_balance: {saturation: 0.1}
