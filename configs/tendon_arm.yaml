# Six tendons bring the tip of a hanging silicone arm to any point of a volume, with a payload that the controller is
# not told. fit chooses the taper, the tendons' routes and ends, and where the strain gauges sit. The units are SI.
model:
  problem:
    parameters:
      taper: {start: 0.2, bounds: [0, 0.7]}
      payload: uniform(0, 0.03)
    equation:
      class_path: CosseratArm
      init_args:
        radius: 0.02 * (1 - taper * x / 0.4)
        mass_limit: 0.2              # the radius shrinks until the arm weighs no more
        youngs_modulus: 1.0e+6
        density: 1100
        kelvin_voigt: 0.02
        viscous: 0.2
        gravity: [0, 0, -9.81]
        direction: [0, 0, -1]
        tip_mass: payload
        initial: ["normal(0, 0.5)", "normal(0, 0.5)", 0]
    set_points:
      reach_x: uniform(-0.15, 0.15)
      reach_y: uniform(-0.15, 0.15)
      reach_z: uniform(-0.33, -0.25)
    grid: {length: 0.4, points: 13}
    horizon: 1.6
    dt: 0.04
    model_error: 0.05
    cost:
      weight: 3000
      effort: 1.0e-4
      running: 0.1 * stretch^2       # rubber that is squeezed far no longer follows the model
      targets:
        - {region: [0.4, 0.4], field: position_x, value: reach_x, weight: (t / 1.6)^4}
        - {region: [0.4, 0.4], field: position_y, value: reach_y, weight: (t / 1.6)^4}
        - {region: [0.4, 0.4], field: position_z, value: reach_z, weight: (t / 1.6)^4}
    units: {x: m, t: s, command: N, position_x: m, position_y: m, position_z: m}
  actuators: {count: 6, kind: tendon, command_limits: [0, 40]}
  sensors: {count: 9, kind: strain, noise: 0.0005}
  policy: {memory: 16, hidden: [96, 96]}
  optimizer: {policy_lr: 0.004}
trainer: {max_steps: 3000}
