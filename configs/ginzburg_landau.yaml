# The standard test of placement in flow control: one actuator and one sensor in an unstable open flow.
# Divided by weight * horizon, the objective is the time average of  ∫ |q|² dx + |u|² / 49,  starting from rest.
model:
  problem:
    equation: {class_path: GinzburgLandau, init_args: {mu0: 0.41}}
    grid: {origin: -15.0, length: 30.0, points: 61, order: 4}
    horizon: 50.0
    dt: 0.25
    rho: 2.0  # complex noise of unit intensity
    cost:
      weight: 17.37  # 49 times what P/2 charges for |u|², which is 0.4 √π / 2
      targets:
        - {value: 0.0}
  actuators: {count: 1, width: 0.4}
  sensors: {count: 1, width: 0.4, noise: 1.41e-3}  # white noise of size 1e-3, averaged over a step
  policy: {memory: true}
trainer: {max_steps: 200}
