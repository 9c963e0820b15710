# A slide or print whose dyes have faded unevenly.
steps:
  # Each dye gets its range back first, so that ACE treats the three alike.
  - color_balance: {saturation: 0.1}
  - ace: {alpha: 3}
  # Dust and scratches set ACE's extremes; this puts black and white in the picture again.
  - color_balance: {saturation: 0.1}
