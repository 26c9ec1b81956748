# Hold three stretches of a viscous flow at set speeds.
model:
  problem:
    equation: {class_path: Burgers, init_args: {viscosity: 0.1, boundary: {dirichlet: 1.0}}}
    grid: {length: 1.0, points: 64}
    horizon: 1.0
    dt: 0.01
    rho: 10.0
    cost:
      kappa: 100.0
      targets:
        - {region: [0.18, 0.22], value: 2.0}
        - {region: [0.48, 0.52], value: 1.0}
        - {region: [0.78, 0.82], value: 2.0}
  actuators: {count: 5, width: 0.1, min_spacing: 0.045}
data: {rollouts: 64}
trainer: {max_steps: 500}
