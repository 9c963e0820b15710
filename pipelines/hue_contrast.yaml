# Twice the local contrast with every hue kept: for paintings, maps and well-kept film.
steps:
  - hue_contrast: {contrast: 2, scale: 5%}
