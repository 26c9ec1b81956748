# Damp a plucked cantilever that tapers toward its tip.
model:
  problem:
    equation:
      class_path: Beam
      init_args:
        boundary: {left: clamped, right: free}
        stiffness: (1 - 0.3 * x)^3
        mass: 1 - 0.3 * x
        initial: 0.5 * x^2 * (3 - x)
    grid: {length: 1.0, points: 32}
    horizon: 2.0
    dt: 0.02
    rho: 10.0
    cost:
      weight: 1.0
      targets:
        - {value: 0.0, field: deflection, weight: 20.0}
        - {value: 0.0, field: velocity}
  actuators: {count: 2, width: 0.06, min_spacing: 0.12}
data: {rollouts: 64}
trainer: {max_steps: 500}
