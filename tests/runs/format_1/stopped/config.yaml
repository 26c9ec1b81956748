# spde-codesign run, format 1
seed_everything: 0
checkpoint_every: 100
trainer: {max_steps: 160, logger: false, max_epochs: 1, precision: 64, val_check_interval: 50}
data: {rollouts: 16, antithetic: true, chunk_size: null, validation_rollouts: 16,
  test_rollouts: 100}
model:
  problem:
    equation:
      class_path: codesign.spde.Burgers
      init_args: {viscosity: 0.1, boundary: null, initial: 0.0}
    cost:
      targets:
      - region: [0.15, 0.3]
        value: 1.0
        field: null
      - region: [0.7, 0.85]
        value: -0.5
        field: null
      kappa: 100.0
    grid: {length: 1.0, points: 17}
    horizon: 0.2
    dt: 0.02
    rho: 10.0
    correlation_length: 0.0
  actuators:
    count: 2
    width: 0.1
    footprint: gaussian
    positions: null
    learn_positions: true
    min_spacing: 0.1
    forbidden: []
    sides: null
    width_bounds: null
    command_limits: null
    command_price: 0.0
  policy:
    hidden: [8]
    sees_time: false
    resolution: null
    orthonormal: true
    pilot_scaling: true
  sensors:
    positions: []
    noise: 0.0
  loss: {kind: exponentiated, min_ess: 0.7, centred: true, cost_to_go: true}
  optimizer:
    algorithm: OneSidedShampoo
    options: {}
    policy_lr: 0.01
    position_lr: 0.03
    hold_positions: 30
    warmup: 20
    cosine_decay: true
    widening: 0.5
    alternate: 0
