"""Solvers on batches of complex64 images."""
