# A blurred, noisy image of a disc and a bar.
# The data are synthetic, from benchmarks/problems/experiments.py.
name: Total variation
problem:
  shape: [64, 64]
  terms:
    - kind: least_squares
      operator:
        kind: convolution
        kernel: [[0.0625, 0.125, 0.0625], [0.125, 0.25, 0.125], [0.0625, 0.125, 0.0625]]
      target: {file: total_variation.npz, variable: y}
    - {kind: total_variation, weight: 0.03, prox: hj}
options:
  algorithm: pdhg
  seed: 0
