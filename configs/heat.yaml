# Hold three stretches of a rod at set temperatures.
model:
  problem:
    equation: {class_path: Heat, init_args: {diffusivity: 1.0}}
    grid: {length: 1.0, points: 64}
    horizon: 1.0
    dt: 0.01
    rho: 10.0
    cost:
      kappa: 100.0
      targets:
        - {region: [0.18, 0.22], value: 1.0}
        - {region: [0.48, 0.52], value: 0.5}
        - {region: [0.78, 0.82], value: 1.0}
  actuators: {count: 3, width: 0.1, min_spacing: 0.045}
data: {rollouts: 64}
trainer: {max_steps: 300}
