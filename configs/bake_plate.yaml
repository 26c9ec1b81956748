# Ring heaters take a round aluminium plate, 340 mm by 12 mm, through a recipe, while a cold wafer lands on it.
# x is the radius, and the equation is per area of the plate.
model:
  problem:
    units: {u: °C, x: m, t: s, command: W, recipe: °C, wafer: W/m², landing: s}
    parameters:
      landing: uniform(180, 230)
    signals:
      recipe: {file: recipes/bake.csv, measured: true}
      wafer: {value: "32100 * (t > landing) * exp(-max(t - landing, 0) / 4.2)"}   # the heat that it draws
    equation:
      class_path: ReactionAdvectionDiffusion
      init_args:
        capacity: 29160                      # 2.43 MJ/(m³ K), times the thickness
        diffusivity: 2.004                   # 167 W/(m K), times the thickness
        reaction: -20 * (u - 23) - wafer * (x < 0.1501)
        boundary: {right: {robin: {coefficient: 0.24, value: 5.52}}}   # 40 W/(m² K) to the air at the rim
        initial: normal(100, 0.2)
    grid: {length: 0.17, points: 35, symmetry: cylindrical}
    horizon: 330
    dt: 2
    noise: 0
    model_error: 0.2
  actuators:
    count: 4
    footprint: indicator
    width: 0.01
    min_spacing: 0.02
    overhang: false
    command: total
    command_limits: [0, 400]
    lag: 6
  sensors: {count: 3, noise: 0.05}
  policy: {memory: true}
  specs:
    ramp: {value: abs(u - recipe), region: [0, 0.15], during: [40, 180], at_most: 1.0}
    recovery: {value: abs(u - recipe), region: [0, 0.15], during: [landing, null], at_most: 0.5, settling_time: 60}
    margins: {gain_margin: 2, phase_margin: 35}
