# Three heaters and two thermometers on an aluminium bracket hold a lens's bore 5 K warmer than the bolts.
# The units are mm, s and K.
model:
  problem:
    mesh: {file: meshes/bracket.msh}
    equation:
      class_path: Heat
      init_args:
        diffusivity: 65.0
        boundary: {bolts: dirichlet, all: {robin: {coefficient: 0.0005}}}
        initial: normal(0, 1)
    horizon: 20.0
    dt: 0.5
    rho: 0.002
    correlation_length: 10.0
    cost:
      weight: 200.0
      targets:
        - {region: bore, value: 5.0}
  actuators: {count: 3, width: 4.0, min_spacing: 8.0, sides: [inner_face, inner_face, inner_face]}
  sensors: {count: 2, noise: 0.05, sides: [left, left]}
  policy: {memory: true}
data: {test_rollouts: 500}
