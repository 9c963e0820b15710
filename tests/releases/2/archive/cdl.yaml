{steps: [lut: {file: bright.cc}]}
