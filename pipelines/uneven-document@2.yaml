# uneven-document as in release 2, which took plates and washes for shading, and stretched ink to black.
steps:
  - screened_poisson: {scale: 4%, saturation: 0.5, normalize: paper}
