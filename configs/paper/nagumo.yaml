# The paper's settings for the Nagumo nerve, with the KL gradient.
model:
  problem:
    equation: {class_path: Nagumo, init_args: {diffusivity: 1.0, alpha: -0.5}}
    grid: {length: 5.0, points: 64}
    horizon: 3.5
    dt: 0.01
    rho: 10.0
    cost:
      kappa: 1.0e-3
      targets:
        - {region: [3.5, 4.95], value: 0.0}
  actuators: {count: 3, width: 0.5, search: false}
  policy: {orthonormal: false, pilot_scaling: false}
  loss: {min_ess: 0, centred: false, cost_to_go: false}
  optimizer:
    algorithm: Adam
    policy_lr: 1.0e-3
    position_lr: 1.0e-2  # a share of the length, equal to the paper's 0.05
    hold_positions: 0
    warmup: 0
    cosine_decay: false
data: {rollouts: 100, antithetic: false}
trainer: {max_steps: 2000}
