defaults: [base, _self_]
beta: 0.03
joint: true
