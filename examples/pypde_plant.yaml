# Control a rod that py-pde simulates as a black box.
# Run from the checkout's root, with the pde extra installed.
model:
  problem:
    equation: {class_path: examples.pypde_plant.CooledRod, init_args: {length: 1.0, points: 24, dt: 0.02}}
    grid: {length: 1.0, points: 24}
    horizon: 0.5
    dt: 0.02
    rho: 20.0
    cost:
      kappa: 20.0
      targets:
        - {region: [0.15, 0.25], value: 1.0}
        - {region: [0.7, 0.8], value: -0.5}
  actuators: {count: 2, width: 0.08, min_spacing: 0.1}
trainer: {max_steps: 200}
