"""Arrays, devices, threads, errors, limits and text. It knows nothing of MRI data formats."""
