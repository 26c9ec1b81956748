# A dissolved substance in a 2000 micrometre channel, in micromolar and milliseconds.
model:
  problem:
    equation: {class_path: Heat, init_args: {diffusivity: 600}}
    grid: {length: 2000, points: 200}
    horizon: 500
    dt: 10
    rho: 1.0e+6
    cost:
      kappa: 0.5
      targets:
        - {region: [250, 330], value: 0.004}
        - {region: [700, 780], value: -0.002}
        - {region: [1200, 1280], value: 0.001}
        - {region: [1650, 1730], value: 0.003}
  actuators: {count: 4, width: 120, min_spacing: 60}
