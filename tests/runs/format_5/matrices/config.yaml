# spde-codesign run, format 5
seed_everything: 0
checkpoint_every: 100
trainer:
  max_steps: 24
  logger: false
  enable_progress_bar: false
  precision: 64
  callbacks: []
data: {rollouts: 16, antithetic: true, chunk_size: null, validation_rollouts: 8, test_rollouts: 100}
model:
  problem:
    equation:
      class_path: codesign.spde.MatrixModel
      init_args:
        damping: [0.05, 0.002]
        order: 2
        dofs: null
        initial: 0.0
        fields: [ux, uy, uz]
        modes: 4
        load: 0.0
        mass: mass.npz
        stiffness: stiffness.npz
    cost:
      targets:
      - {region: x > 0.8, value: 0.0, field: uz, weight: 1.0, terminal: false}
      kappa: null
      weight: 10000.0
      terms: []
      running: null
    grid: {length: 1.0, points: 17, origin: 0.0, order: 2, symmetry: null}
    horizon: 0.2
    dt: 0.02
    rho: 1000.0
    correlation_length: 0.0
    noise: null
    uncertain: {}
    mesh:
      file: mesh.npz
      scale: 1.0
      groups: {}
      symmetry: null
    set_points: {}
  actuators:
    count: 2
    width: 0.15
    footprint: gaussian
    positions: null
    learn_positions: true
    min_spacing: 0.1
    forbidden: []
    sides: null
    width_bounds: null
    command_limits: null
    command_price: 0.0
    field: null
    search: null
    dynamics: []
    kind: moment
    lag: 0.0
    rate_limit: null
    gain: 1.0
  policy:
    hidden: [8]
    sees_time: null
    resolution: null
    orthonormal: true
    pilot_scaling: true
    linear_start: true
    memory: false
    nonlinear_memory: true
    period: null
  sensors:
    positions: []
    noise: 0.01
    count: 2
    width: 0.1
    fields: null
    delay: 0
    on_actuators: false
    learn_positions: null
    min_spacing: 0.0
    forbidden: []
    sides: null
    search: null
    kind: strain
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
