# Maps for publication, however long they take.
noise_map:
  target_error: 0.003
  max_samples: 20000
