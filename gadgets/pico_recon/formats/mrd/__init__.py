"""ISMRMRD: headers, acquisitions to frames, maps to images, files and the wire."""

import warnings

# Importing ismrmrd turns every warning on, for the whole program.
with warnings.catch_warnings():
    import ismrmrd  # noqa: F401
