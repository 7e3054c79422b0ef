# Compressed sensing with wavelets. The target is for the first-order estimators, which take many
# probes. The default map stops earlier, at the limit of its method.
recon:
  method: wavelet
noise_map:
  target_error: 0.02
