# Calm an unstable viscous flow without noise, from random starts (Nakamura-Zimmerer, Gong and Kang, 2021).
# The actuators stand where that paper has them. To place them too, set positions to null and learn_positions to true.
model:
  problem:
    equation:
      class_path: ReactionAdvectionDiffusion
      init_args:
        diffusivity: 0.02
        velocity: u
        reaction: max(1 - (x / 0.2)^2, 0) * u * exp(-0.1 * u)
        initial: >-
          uniform(-1, 1) * sin(pi * x) + uniform(-1, 1) * sin(2 * pi * x) / 2
          + uniform(-1, 1) * sin(3 * pi * x) / 3 + uniform(-1, 1) * sin(4 * pi * x) / 4
          + uniform(-1, 1) * sin(5 * pi * x) / 5 + uniform(-1, 1) * sin(6 * pi * x) / 6
          + uniform(-1, 1) * sin(7 * pi * x) / 7 + uniform(-1, 1) * sin(8 * pi * x) / 8
          + uniform(-1, 1) * sin(9 * pi * x) / 9 + uniform(-1, 1) * sin(10 * pi * x) / 10
    grid: {origin: -1.0, length: 2.0, points: 61}
    horizon: 12.0
    dt: 0.1
    noise: 0
    cost:
      weight: 1.0
      targets:
        - {value: 0.0}
  actuators:
    count: 2
    footprint: max(1 - r^2, 0)
    width: 0.2
    min_spacing: 0.4
    positions: [-0.6, 0.6]
    learn_positions: false
    # A footprint's square integrates to 0.2133, so with this price each command c costs c² / 2 in all.
    command_price: 0.7867
