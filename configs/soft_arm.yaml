# Three muscles and three strain sensors bring the tip of a tapered rubber arm to any point of a region beside its
# shoulder, for which it must bend by over 90°. The units are m, kg and s, and a command is a moment in N m.
trainer:
  max_steps: 1200
model:
  problem:
    equation:
      class_path: SoftArm
      init_args:
        stiffness: 0.04 * (1 - 0.75 * x)^4    # its radius falls from 12 to 8.4 mm
        mass: 0.48 * (1 - 0.75 * x)^2
        kelvin_voigt: 0.02
        viscous: 0.2
        gravity: [0, -9.81]
        direction: -1.5707963                # it hangs
        initial: normal(0, 0.8) + normal(0, 1) * cos(pi * x / 0.4)
    set_points:
      reach_x: uniform(0.2, 0.3)
      reach_y: uniform(-0.14, 0.06)
    grid: {length: 0.4, points: 17}
    horizon: 1.6
    dt: 0.04
    rho: 1.0e+8
    cost:
      weight: 100.0
      targets:
        - {region: [0.4, 0.4], field: position_x, value: reach_x, weight: (t / 1.6)^2}
        - {region: [0.4, 0.4], field: position_y, value: reach_y, weight: (t / 1.6)^2}
  actuators:
    count: 3
    kind: moment
    footprint: indicator
    width: 0.06
    width_bounds: [0.02, 0.07]
    min_spacing: 0.1
    command_limits: [-0.5, 0.5]
  sensors: {count: 3, kind: strain, noise: 0.05}
  policy: {memory: true}
