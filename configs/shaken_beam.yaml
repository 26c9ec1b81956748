# Two pairs of piezoelectric patches quieten a steel cantilever, 350 x 30 x 1.5 mm, whose clamp is shaken.
# Its first two modes are at 10 Hz and 63 Hz.
model:
  problem:
    units: {deflection: m, velocity: m/s, x: m, t: s, command: V, reading: 1/m, shake: m/s²}
    signals:
      shake: {noise: 1.0, band: [5, 80]}
    equation:
      class_path: Beam
      init_args:
        boundary: {left: clamped, right: free}
        stiffness: 1.6875
        mass: 0.353
        kelvin_voigt: 1.0e-4                 # with the patches bonded on
        viscous: 0.2
        base_acceleration: shake
    grid: {length: 0.35, points: 36}
    horizon: 0.4
    dt: 0.001
    noise: 0
  actuators:
    count: 2
    kind: moment
    footprint: indicator
    width: 0.02
    min_spacing: 0.04
    overhang: false
    gain: 5.5e-4                             # N m per volt
    command_limits: [-150, 150]
  sensors: {count: 2, kind: strain, noise: 1.0e-3, forbidden: [[0, 0.005], [0.345, 0.35]]}
  policy: {memory: true}
  specs:
    first_mode: {value: deflection, band: [5, 15], attenuation: 12}
    second_mode: {value: deflection, band: [55, 70], attenuation: 6}
    margins: {gain_margin: 2, phase_margin: 35}
