{steps: [color_balance], temporal: {window: 3}}
