# Two of six groups of coefficients, sparse within each.
# The data are synthetic, from benchmarks/problems/experiments.py.
name: Sparse group LASSO
problem:
  shape: [60]
  terms:
    - kind: least_squares
      operator: {file: sparse_group_lasso.npz, variable: X}
      target: {file: sparse_group_lasso.npz, variable: y}
    - kind: group_l2
      weight: 40
      prox: hj
      groups:
        - [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]
        - [10, 11, 12, 13, 14, 15, 16, 17, 18, 19]
        - [20, 21, 22, 23, 24, 25, 26, 27, 28, 29]
        - [30, 31, 32, 33, 34, 35, 36, 37, 38, 39]
        - [40, 41, 42, 43, 44, 45, 46, 47, 48, 49]
        - [50, 51, 52, 53, 54, 55, 56, 57, 58, 59]
    - {kind: l1, weight: 15, prox: hj}
options:
  algorithm: dys
  seed: 0
