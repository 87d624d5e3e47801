# Ten of 500 coefficients, from 250 measurements.
# The data are synthetic, from benchmarks/problems/experiments.py.
name: LASSO
problem:
  shape: [500]
  terms:
    - kind: least_squares
      operator: {file: lasso.npz, variable: X}
      target: {file: lasso.npz, variable: y}
    - {kind: l1, weight: 25, prox: hj}
options:
  algorithm: pgd
  seed: 0
