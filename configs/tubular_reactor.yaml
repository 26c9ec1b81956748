# Cool an exothermic tubular reactor, so that it converts its feed but never runs away past 80 °C.
# Lengths are in m, times in s, T in °C, c in mol/L, and the coolers' commands in kW/L.
model:
  problem:
    equation:
      class_path: CoupledFields
      init_args:
        fields:
          c:
            diffusivity: 5.0e-4
            velocity: 0.01
            reaction: -0.015 * exp(7000 / 333 - 7000 / (T + 273)) * c
            boundary: {left: {dirichlet: 2}, right: neumann}
            initial: 2 * exp(-1.5 * x)
          T:
            capacity: 4  # kJ per litre and kelvin, which the dispersion and the flow carry too
            diffusivity: 4 * 5.0e-4
            velocity: 4 * 0.01
            reaction: 140 * 0.015 * exp(7000 / 333 - 7000 / (T + 273)) * c - 0.01 * (T - 50)  # heat released, heat lost
            boundary: {left: {dirichlet: 50}, right: neumann}
            initial: 50 + uniform(5, 12) * tanh(8 * x)
    grid: {length: 1.0, points: 41}
    horizon: 120.0
    dt: 1.0
    rho: 20.0
    correlation_length: 0.1
    cost:
      weight: 100.0
      targets:
        - {field: c, region: [0.9, 1.0], value: 0.0, weight: 100}
      running: 0.5 * max(T - 78, 0)^2 + 100 * max(T - 80, 0)  # a soft margin, and then the limit
  actuators: {count: 3, field: T, width: 0.08, min_spacing: 0.1, command_limits: [-8, 0]}
  sensors: {count: 3, fields: [T], noise: 0.2}
  policy: {memory: true}
