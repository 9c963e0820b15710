# Dull blacks and whites: stretches each channel (Limare et al. 2011).
# It clips one sample in a thousand at each end.
steps:
  - color_balance: {saturation: 0.1}
