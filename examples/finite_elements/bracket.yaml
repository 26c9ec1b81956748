# Two piezoelectric patches and two strain gauges hold still the platform of a steel bracket, which its machine shakes.
# The units are m, kg and s. A command is the force per length with which a patch stretches the surface.
model:
  problem:
    mesh: {file: bracket.inp, groups: {platform: "y > 0.13"}}
    equation:
      class_path: MatrixModel
      init_args:
        order: 2
        mass: matrices.mas
        stiffness: matrices.sti
        damping: [2.0, 2.0e-6]
    noise: {uz_rate: 1}
    rho: 0.01
    horizon: 0.05
    dt: 0.0005
    cost:
      weight: 1.0e+19
      targets:
        - {region: platform, field: uz}
  actuators: {count: 2, kind: moment, width: 0.015, min_spacing: 0.03}
  sensors: {count: 2, kind: strain, noise: 1.0e-6}
  policy: {memory: true}
