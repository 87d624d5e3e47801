# Nine regressions that share a few features and have low rank.
# The data are synthetic, from benchmarks/problems/experiments.py.
name: Multitask
problem:
  shape: [30, 9]
  terms:
    - kind: least_squares
      operator: {file: multitask.npz, variable: X}
      target: {file: multitask.npz, variable: y}
    - {kind: nuclear, weight: 8, prox: hj}
    - {kind: group_l2, weight: 6, axis: 1, prox: hj}
    - {kind: group_l2, weight: 4, axis: 0, prox: hj}
options:
  algorithm: drs
  seed: 0
