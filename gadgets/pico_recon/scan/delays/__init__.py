"""The gradient delays of radial scans, from their own data."""
