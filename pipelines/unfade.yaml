# Undoes dye fading and stain, measured on the whole of each image.
steps:
  - unfade
