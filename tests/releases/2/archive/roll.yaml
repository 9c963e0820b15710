{steps: [unfade: {scope: all}]}
