{steps: [unfade: {scope: shot}, deflicker: {window: 5}], shots: [{frames: [1, 3], set: {unfade: {strength: 0.5}}}, {frames: [11, 12], steps: [lut: {file: look.cube}]}]}
