# The paper's first experiment. Its 25 CG iterations are a direct solve here.
recon:
  lambda: 0
coils:
  method: jsense
  kernel_size: 8
  calibration_size: 20
noise_map:
  estimator: pico
  samples: 200
