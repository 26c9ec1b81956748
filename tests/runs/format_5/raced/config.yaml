# spde-codesign run, format 5
seed_everything: 0
checkpoint_every: 100
trainer:
  max_steps: 48
  logger: false
  enable_progress_bar: false
  precision: 64
  callbacks: []
data: {rollouts: 16, antithetic: true, chunk_size: null, validation_rollouts: 8, test_rollouts: 100}
model:
  problem:
    equation:
      class_path: codesign.spde.ReactionAdvectionDiffusion
      init_args: {diffusivity: 0.5, velocity: 0.0, reaction: u - 3 * u^3, gain: 1.0,
        boundary: dirichlet, initial: 0.0, capacity: 1.0}
    cost:
      targets:
      - region: [0.15, 0.3]
        value: left
        field: null
        weight: 1.0
        terminal: false
      - region: [0.7, 0.85]
        value: 2 * x * right
        field: null
        weight: 1.0
        terminal: false
      kappa: 100.0
      weight: null
      terms: []
      running: null
    grid: {length: 1.0, points: 17, origin: 0.0, order: 2, symmetry: null}
    horizon: 0.2
    dt: 0.02
    rho: 10.0
    correlation_length: 0.0
    noise: null
    uncertain: {}
    mesh: null
    set_points: {left: 'uniform(0.5, 1.5)', right: 'normal(-0.5, 0.2)'}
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
    command_limits: [-20.0, 30.0]
    command_price: 0.0
    field: null
    search: null
    dynamics: []
    kind: force
    lag: [0.05, 0.0]
    rate_limit: [null, 300.0]
    gain: 1.0
  policy:
    hidden: [8]
    sees_time: null
    resolution: null
    orthonormal: true
    pilot_scaling: true
    linear_start: true
    memory: 8
    nonlinear_memory: true
    period: 0.04
  sensors:
    positions: []
    noise: 0.1
    count: 2
    width: 0.0
    fields: null
    delay: 1
    on_actuators: false
    learn_positions: null
    min_spacing: 0.0
    forbidden: []
    sides: null
    search: null
    kind: value
  loss: {kind: exponentiated, min_ess: 0.7, centred: true, cost_to_go: true, gradient: auto}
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
    settling: 0.15
    race: 1.0
