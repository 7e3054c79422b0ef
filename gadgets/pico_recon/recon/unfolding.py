"""Whether the coils can tell each voxel from its aliases.

A share 1 / g of a voxel's coil vector differs from those of its aliases. Unfolding rests on that
share alone, so it multiplies any error of the coil maps by g, as it does the noise.
"""

import numpy as np

from ..base.arrays import Array
from ..base.notices import Code, Notice, Notices

# The coil maps of good real scans leave about 5% of the signal unexplained. At this g, that error
# is as large as the signal.
_HIGHEST_G = 20


def unfolding_warnings(g: Array) -> Notices:
    poor = np.count_nonzero(g > _HIGHEST_G)
    if not poor:
        return ()
    text = (
        f"the coils can hardly unfold {poor} of the {np.count_nonzero(g)} voxels, where g is "
        f"{_HIGHEST_G} to {g.max():.0f}, so the image may have bright spikes or aliases there; "
        "raise recon.lambda, or lower the acceleration"
    )
    return (Notice(Code.UNFOLDING_POOR, text),)
