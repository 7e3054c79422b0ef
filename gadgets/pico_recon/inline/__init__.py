"""Inline use: one scan on a socket, from Gadgetron or from a client."""
