{steps: [lut: {file: look.cube}]}
