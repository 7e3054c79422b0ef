"""Images as NIfTI volumes (x, y, z[, frame]) in RAS, with a JSON sidecar.

Voxel n // 2 lies at the ISMRMRD position. `pixdim[4]` is the step in seconds if the fourth axis has
only repetitions or only cardiac phases, at even steps. Otherwise it is 1, with no unit.
"""

from .earlier import nifti_state
from .sink import nifti_sink

__all__ = ["nifti_sink", "nifti_state"]
