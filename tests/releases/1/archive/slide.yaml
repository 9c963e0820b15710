{steps: [equalize], output: {md5: true}}
