# The paper's settings for the beam, with the KL gradient.
model:
  problem:
    equation: {class_path: Beam, init_args: {kelvin_voigt: 1.0e-4, viscous: 1.0e-3}}
    grid: {length: 1.0, points: 32}
    horizon: 1.0
    dt: 0.01
    rho: 1.0
    cost:
      kappa: 3.0e-4
      targets:
        - {value: 0.0}  # everywhere, on deflection and velocity
  actuators: {count: 8, width: 0.2, search: false}
  policy: {orthonormal: false, pilot_scaling: false}
  loss: {min_ess: 0, centred: false, cost_to_go: false}
  optimizer:
    algorithm: Adam
    policy_lr: 1.0e-3
    position_lr: 5.0e-2
    hold_positions: 0
    warmup: 0
    cosine_decay: false
data: {rollouts: 250, antithetic: false}
trainer: {max_steps: 3500}
