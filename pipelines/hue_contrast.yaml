# More local contrast with every hue kept, as for paintings (Pierre et al. 2016).
steps:
  - hue_contrast: {contrast: 2, scale: 5%}
