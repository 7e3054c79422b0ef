# The paper's second experiment.
recon:
  lambda: 0.1
  max_iterations: 100
noise_map:
  estimator: pico
  target_error: 0.01
  max_samples: 10000
