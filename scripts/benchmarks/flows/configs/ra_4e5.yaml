# Lay this over convection: a Rayleigh number of 4e5, which needs a finer grid.
model:
  problem:
    equation:
      init_args:
        viscosity: 0.0013229
        diffusivity: 0.0018898
        initial: [0, 0, "1 - y + 0.1 * sin(pi * y) * (cos(4 * x + uniform(0, 2 * pi)) + normal(0, 0.5) * cos(2 * x + uniform(0, 2 * pi)))"]
    horizon: 32
    burn_in: 10
    grid: {points: [112, 51]}
    dt: 0.04
    cost: {weight: 168.43}
  optimizer: {coarsening: 1.8}
