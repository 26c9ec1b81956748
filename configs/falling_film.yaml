# Flatten the waves on a liquid film that runs down a wall, with five jets and five flow meters, which fit places.
# This is Shkadov's model for the height h and the flow rate q, at δ = 0.1, as in the benchmark library beacon.
model:
  problem:
    signals:
      # The film is cut at x = 120. By there, it has grown faint noise at its source into ripples in this band.
      ripples: {noise: 0.02, band: [0.2, 0.32]}
    equation:
      class_path: CoupledFields
      init_args:
        fields:
          h:
            diffusivity: 3 * exp((x - 207) / 1.5)    # a sponge, without which the outlet blows up
            reaction: -q_x
            initial: 1
            boundary: {left: {dirichlet: 1 + ripples}, right: neumann}
          q:
            diffusivity: 3 * exp((x - 207) / 1.5)
            velocity: 2.4                            # the steady part of 2.4 q / h, which needs no limiter
            reaction: 2.4 * (1 - q / h) * q_x + 1.2 * (q / h)^2 * h_x + 2 * (h * (1 + h_xxx) - q / h^2)
            gain: -5
            initial: 1
            boundary: {left: {dirichlet: 1 + 2.7 * ripples}, right: neumann}
    grid: {origin: 120, length: 87, points: 146, order: 4, advection: high_order}
    time_order: 2
    horizon: 20
    dt: 0.025
    burn_in: 40
    noise: 0
    cost:
      weight: 0.08               # so that the state cost is minus beacon's score
      effort: 0.01               # without a price the jets chatter, and the loop is unstable on a finer grid
      targets: [{field: h, region: [150, 200], value: 1}]
  actuators:
    count: 5
    field: q
    footprint: max(1 - r^2, 0)
    width: 2
    positions: [150, 160, 170, 180, 190]
    learn_positions: false
    command_limits: [-1, 1]
  sensors:
    fields: [q]
    positions: [150, 160, 170, 180, 188]     # where they start
    learn_positions: true
    search: false
    forbidden: [[120, 139.9], [189.1, 207]]  # beacon observes q only from 140 to 189
  # The search finds no linear feedback that helps here, so it is left out.
  policy: {period: 0.2, memory: 32, sees_time: false, linear_start: false}
  loss: {gradient: pathwise}
  optimizer: {position_lr: 0.003, keep_stable: false}
data: {rollouts: 16, validation_rollouts: 32, test_rollouts: 128}
trainer: {max_steps: 300}
