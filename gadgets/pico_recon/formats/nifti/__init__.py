"""Images as NIfTI volumes (x, y, z[, frame]) in RAS, with a JSON sidecar."""

from .earlier import nifti_state
from .sink import nifti_sink

__all__ = ["nifti_sink", "nifti_state"]
