# A noisy Doppler signal, smoothed by its third differences.
# The data are synthetic, from benchmarks/problems/experiments.py.
name: Fused LASSO
problem:
  shape: [256]
  terms:
    - kind: least_squares
      target: {file: fused_lasso.npz, variable: y}
    - {kind: l1, weight: 0.3, operator: {kind: difference, order: 3}, prox: hj}
options:
  algorithm: drs
  seed: 0
