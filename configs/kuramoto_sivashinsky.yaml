# Suppress the chaos of a flame front on a ring, from random starts.
model:
  problem:
    equation:
      class_path: KuramotoSivashinsky
      init_args:
        initial: >-
          normal(0, 0.5) * cos(2 * pi * x / 22 + uniform(0, 2 * pi))
          + normal(0, 1) * cos(4 * pi * x / 22 + uniform(0, 2 * pi))
          + normal(0, 0.5) * cos(6 * pi * x / 22 + uniform(0, 2 * pi))
    grid: {length: 22.0, points: 64}
    horizon: 20.0
    dt: 0.1
    rho: 50.0
    cost:
      kappa: 1.0e-2
      targets:
        - {value: 0.0}
  actuators: {count: 5, width: 1.0, min_spacing: 1.0}
data: {rollouts: 64}
