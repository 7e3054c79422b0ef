"""The user's own method: a function of k-space and its encoding, which is tested and mapped."""
