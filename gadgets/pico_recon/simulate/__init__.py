"""Phantoms, coils and scans for the demo, the tests and the benchmarks."""
