# Case 3 of Naughton et al. (2021): with two muscles, the tip reaches through a gap between eight cylinders.
model:
  problem:
    equation:
      class_path: CosseratArm
      init_args:
        radius: 0.05
        youngs_modulus: 1.0e+7
        poisson_ratio: -0.25             # which gives their G = E / 1.5
        viscous: 30
        rotary_viscous: 30
        kelvin_voigt: 0.001
        obstacles:                       # the arm cannot reach the two lowest
          near: {centre: [-0.2, 0, 0.12], axis: [0, 1, 0], radius: 0.1, stiffness: 4.0e+6}
          far: {centre: [-0.6, 0, 0.12], axis: [0, 1, 0], radius: 0.1, stiffness: 4.0e+6}
          below: {centre: [-0.4, 0, 0], axis: [0, 1, 0], radius: 0.1, stiffness: 4.0e+6}
          above: {centre: [-0.4, 0, 0.37], axis: [0, 1, 0], radius: 0.1, stiffness: 4.0e+6}
          higher: {centre: [-0.4, 0, 0.57], axis: [0, 1, 0], radius: 0.1, stiffness: 4.0e+6}
          highest: {centre: [-0.4, 0, 0.77], axis: [0, 1, 0], radius: 0.1, stiffness: 4.0e+6}
        initial: [0, "normal(0, 0.1)", 0]
    grid: {length: 1.0, points: 21}
    horizon: 1.12
    dt: 0.007
    cost:
      weight: 10
      effort: 1.0e-9
      targets:                           # the score is mostly for staying there, so the end counts most
        - {region: [1, 1], field: position_x, value: -0.8, weight: 0.1 + 10 * t^4}
        - {region: [1, 1], field: position_y, value: 0}
        - {region: [1, 1], field: position_z, value: 0.15, weight: 0.1 + 10 * t^4}
  actuators:
    count: 2
    kind: couple
    footprint: spline
    angle: 0                             # about y
    forbidden: [[0, 0.19], [0.81, 1]]    # knots near an end or near each other would make the spline huge
    min_spacing: 0.3
    command_limits: [-3750, 3750]        # 75 N m on each element of 0.02 m
    rate_limit: 375000
    gain: uniform(0.9, 1.1)
  sensors: {positions: [0.3, 0.5, 0.7, 0.9, 1.0], fields: [position_x, position_z], noise: 0.001}
  policy: {memory: 16, period: 0.014}
  optimizer: {policy_lr: 0.003}
data: {rollouts: 16}
trainer: {max_steps: 200}
