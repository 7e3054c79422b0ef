# A quick look while the patient is on the table.
coils:
  virtual: 12
noise_map:
  target_error: 0.03
  time_budget: 5
