# The paper's third experiment.
recon:
  method: tv
  lambda: 0.01
  max_iterations: 100
coils:
  calibration_size: 24
noise_map:
  estimator: pico
  samples: 3000
