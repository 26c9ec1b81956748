# Keep a mixture from separating: u = 0 is unstable, and falls into patches of -1 and 1.
model:
  problem:
    equation:
      class_path: ReactionAdvectionDiffusion
      init_args:
        diffusivity: 0.2
        reaction: 5 * (u - u^3)
        boundary: neumann
        initial: normal(0, 0.2) + normal(0, 0.2) * cos(pi * x) + normal(0, 0.2) * cos(pi * y)
    grid: {length: [1.0, 1.0], points: [32, 32]}
    horizon: 1.0
    dt: 0.02
    rho: 20.0
    correlation_length: 0.1
    cost:
      kappa: 1.0e-3
      targets:
        - {value: 0.0}
  actuators: {count: 4, width: 0.15, min_spacing: 0.12}
data: {rollouts: 64}
trainer: {max_steps: 400}
