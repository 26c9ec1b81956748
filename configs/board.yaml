# Three coolers and three thermometers keep the chips of a circuit board at 35 °C.
# The units are mm, s and °C.
model:
  problem:
    mesh: {file: meshes/board.msh}
    equation:
      class_path: ReactionAdvectionDiffusion
      init_args:
        diffusivity: {copper: 60.0, all: 12.0}
        reaction: 8 * processor + 7 * regulator + 5 * radio - 0.02 * (u - 25)  # the chips heat, the air cools
        boundary: {screws: {dirichlet: 25.0}, all: neumann}
        initial: 35 + normal(0, 2) + normal(0, 2) * cos(pi * x / 100)
    horizon: 20.0
    dt: 0.5
    rho: 0.004
    correlation_length: 8.0
    cost:
      weight: 30.0
      targets:
        - {region: processor, value: 35.0}
        - {region: regulator, value: 35.0}
        - {region: radio, value: 35.0}
  actuators: {count: 3, width: 5.0, min_spacing: 10.0, forbidden: [processor, regulator, radio]}
  sensors: {count: 3, noise: 0.2}
  policy: {memory: true}
