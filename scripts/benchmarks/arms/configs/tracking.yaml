# Case 1 of Naughton et al. (2021): the tip follows a target that moves at 0.5 m/s, and turns every 0.7 s.
model:
  problem:
    parameters:
      start_x: uniform(-0.6, 0.6)
      start_y: uniform(0.3, 0.9)
      start_z: uniform(-0.6, 0.6)
      a1: uniform(0, 2 * pi)
      a2: uniform(0, 2 * pi)
      b1: uniform(0, 2 * pi)
      b2: uniform(0, 2 * pi)
    set_points:
      # asin(sin()) folds a straight path back at the walls of the box.
      goal_x: 1.2 / pi * asin(sin(pi / 1.2 * (start_x + cos(a1) * sin(b1) * min(t, 0.7) / 2 + cos(a2) * sin(b2) * max(t - 0.7, 0) / 2)))
      goal_y: 0.6 + 0.6 / pi * asin(sin(pi / 0.6 * (start_y - 0.6 + sin(a1) * sin(b1) * min(t, 0.7) / 2 + sin(a2) * sin(b2) * max(t - 0.7, 0) / 2)))
      goal_z: 1.2 / pi * asin(sin(pi / 1.2 * (start_z + cos(b1) * min(t, 0.7) / 2 + cos(b2) * max(t - 0.7, 0) / 2)))
    equation:
      class_path: CosseratArm
      init_args:
        radius: 0.05
        youngs_modulus: 1.0e+7 * (1 + 99 * (x < 0.025))   # their clamp holds half an element
        poisson_ratio: -0.25                              # which gives their G = E / 1.5
        viscous: 30
        rotary_viscous: 30
        kelvin_voigt: 0.001
        direction: [0, 1, 0]
        normal: [0, 0, 1]
    grid: {length: 1.0, points: 15}
    horizon: 1.4
    dt: 0.014
    cost:
      weight: 1
      effort: 1.0e-8
      running: 1 - exp(-((position_x(1) - goal_x)^2 + (position_y(1) - goal_y)^2 + (position_z(1) - goal_z)^2) / 0.07^2)
      targets:
        - {region: [1, 1], field: position_x, value: goal_x, weight: 10}
        - {region: [1, 1], field: position_y, value: goal_y, weight: 10}
        - {region: [1, 1], field: position_z, value: goal_z, weight: 10}
  actuators:
    count: 12
    kind: couple
    footprint: spline
    angle: [-1.5708, -1.5708, -1.5708, -1.5708, -1.5708, -1.5708, 0, 0, 0, 0, 0, 0]   # about the normal, then the binormal
    positions: [0.142857, 0.285714, 0.428571, 0.571429, 0.714286, 0.857143, 0.142857, 0.285714, 0.428571, 0.571429, 0.714286, 0.857143]
    learn_positions: false
    command_limits: [-1500, 1500]     # 75 N m on each element of 0.05 m
    gain: uniform(0.85, 1.15)
  sensors: {positions: [0.3, 0.5, 0.7, 0.9, 1.0], fields: [position_x, position_y, position_z], noise: 0.001}
  policy: {memory: 32}
trainer: {max_steps: 1500}
