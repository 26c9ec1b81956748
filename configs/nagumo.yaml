# Keep a nerve's voltage front from reaching the far end.
model:
  problem:
    equation: {class_path: Nagumo, init_args: {diffusivity: 1.0, alpha: -0.5}}
    grid: {length: 5.0, points: 64}
    horizon: 3.5
    dt: 0.01
    rho: 10.0
    cost:
      kappa: 1.0e-3
      targets:
        - {region: [3.5, 4.95], value: 0.0}
  actuators: {count: 3, width: 0.5, min_spacing: 0.225}
data: {rollouts: 64}
trainer: {max_steps: 300}
