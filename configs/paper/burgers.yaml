# The paper's settings for the Burgers flow, with the KL gradient.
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
  actuators: {count: 5, width: 0.1, search: false}
  policy: {orthonormal: false, pilot_scaling: false}
  loss: {min_ess: 0, centred: false, cost_to_go: false}
  optimizer:
    algorithm: Adam
    policy_lr: 1.0e-3
    position_lr: 3.0e-2
    hold_positions: 0
    warmup: 0
    cosine_decay: false
data: {rollouts: 100, antithetic: false}
trainer: {max_steps: 3500}
