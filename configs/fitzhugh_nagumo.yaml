# Block a nerve pulse before it reaches the far end of the fibre. v is the voltage and w its slow recovery.
model:
  problem:
    equation:
      class_path: CoupledFields
      init_args:
        fields:
          v:
            diffusivity: 0.5
            reaction: 4 * v * (1 - v) * (v - 0.1) - w
            initial: 1 / (1 + exp(3 * (x - 2)))
          w:
            reaction: 0.15 * (v - 0.5 * w)
    grid: {length: 12.0, points: 64}
    horizon: 16.0
    dt: 0.05
    rho: 2000.0
    cost:
      weight: 1.0
      targets:
        - {region: [7.0, 12.0], value: 0.0, field: v}
  actuators: {count: 2, width: 0.6, min_spacing: 0.6, field: v}
data: {rollouts: 64}
trainer: {max_steps: 300}
