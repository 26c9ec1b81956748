# One heater holds the working end of an aluminium bar at any temperature from 50 to 80 °C.
# The units are m, s and °C. A command is the heating rate under the heater's centre, in K/s.
model:
  problem:
    equation:
      class_path: ReactionAdvectionDiffusion
      init_args:
        diffusivity: 9.7e-5
        reaction: (20 - u) / 400                     # the air cools the bar
        boundary: neumann
        initial: 20
    uncertain:
      reaction: (uniform(5, 35) - u) / 400           # nobody measures the air's temperature
    set_points:
      level: uniform(50, 80)
    grid: {length: 0.2, points: 41}
    horizon: 300.0
    dt: 2.5
    rho: 1.0e+5
    cost:
      weight: 2.0
      targets:
        - {region: [0.155, 0.165], value: level}
  actuators:
    count: 1
    width: 0.015
    forbidden: [[0.12, 0.2]]                         # the work is there
    command_limits: [0, 5]
    rate_limit: 0.2
    lag: 8.0
    gain: uniform(0.85, 1.15)
  sensors: {positions: [0.16], noise: 0.1}
  policy: {memory: true, period: 5.0}
