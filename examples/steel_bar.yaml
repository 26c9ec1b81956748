# A 0.4 m steel bar in kelvin and seconds, with one end held cold and the other insulated.
model:
  problem:
    equation:
      class_path: Heat
      init_args: {diffusivity: 1.2e-5, initial: 293, boundary: {left: {dirichlet: 293}, right: neumann}}
    grid: {length: 0.4, points: 81}
    horizon: 1200
    dt: 15
    rho: 400
    cost:
      kappa: 2.0e-5
      targets:
        - {region: [0.08, 0.1], value: 350}
        - {region: [0.3, 0.33], value: 320}
  actuators: {count: 2, width: 0.02, min_spacing: 0.02}
