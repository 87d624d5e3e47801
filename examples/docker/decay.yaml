# hjprox submit examples/docker/decay.yaml
problem:
  shape: 2
  x0: [1, 1]
  scale: 0.3
  terms:
    - kind: black_box
      function: decay:misfit
      params: {amplitude: 2.0, rate: 0.5}
    - kind: non_negative
options: {seed: 0, max_evaluations: 500}
