# Two piezoelectric patches and two strain gauges damp a square aluminium plate of 2 mm, clamped along one edge.
# The units are m, kg and s, and a command is a patch's bending moment per length, in N.
model:
  problem:
    equation:
      class_path: Beam
      init_args:
        boundary: {left: clamped, all: free}
        stiffness: 51.28                     # E h³ / 12 (1 - ν²), with E = 70 GPa
        mass: 5.4
        poisson: 0.3
        kelvin_voigt: 1.0e-5
        viscous: 5.0
        initial: x^2 * (0.9 - x) * (normal(0, 0.005) + normal(0, 0.015) * (y - 0.15))   # a knock bends and twists it
    grid: {length: [0.3, 0.3], points: [24, 24]}
    horizon: 0.1
    dt: 0.001
    rho: 1000.0
    correlation_length: 0.05
    cost:
      weight: 2.0e+8
      targets:
        - {field: deflection}
  actuators: {count: 2, kind: moment, footprint: indicator, width: 0.025, min_spacing: 0.05}
  sensors:
    count: 2
    kind: strain
    noise: 5.0e-4                            # half a microstrain at the surface
    width: 0.02                              # a point would read the shortest waves, and make them unstable
  policy: {memory: true}
