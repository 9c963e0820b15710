{steps: [color_balance], output: {tile: 256}}
