# Hold five patches of a plate at set temperatures.
model:
  problem:
    equation: {class_path: Heat, init_args: {diffusivity: 0.5}}
    grid: {length: [1.0, 1.0], points: [32, 32]}
    horizon: 0.5
    dt: 0.01
    rho: 10.0
    correlation_length: 0.1  # white noise has no finite variance in 2D
    cost:
      kappa: 20.0
      targets:
        - {region: [[0.18, 0.28], [0.18, 0.28]], value: 1.0}
        - {region: [[0.18, 0.28], [0.72, 0.82]], value: 1.0}
        - {region: [[0.45, 0.55], [0.45, 0.55]], value: 0.5}
        - {region: [[0.72, 0.82], [0.18, 0.28]], value: 1.0}
        - {region: [[0.72, 0.82], [0.72, 0.82]], value: 1.0}
  actuators: {count: 5, width: 0.1, min_spacing: 0.09}
data: {rollouts: 64}
trainer: {max_steps: 500}
