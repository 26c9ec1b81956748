# Damp a ringing beam. At the paper's kappa even the optimal LQR damps only mildly.
model:
  problem:
    equation: {class_path: Beam, init_args: {kelvin_voigt: 1.0e-4, viscous: 1.0e-3}}
    grid: {length: 1.0, points: 32}
    horizon: 1.0
    dt: 0.01
    rho: 1.0
    cost:
      kappa: 3.0e-4
      targets:
        - {value: 0.0}  # everywhere, on deflection and velocity
  actuators: {count: 8, width: 0.2, min_spacing: 0.12}
data: {rollouts: 128}
trainer: {max_steps: 500}
