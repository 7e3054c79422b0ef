"""Protocols and regularisation, compared on one scan."""
