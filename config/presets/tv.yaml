# Compressed sensing with total variation. Its maps take more probes, so they aim at 2%.
recon:
  method: tv
noise_map:
  target_error: 0.02
