"""Whether the coils can tell each voxel from its aliases."""

import numpy as np

from ..base.arrays import Array
from ..base.notices import Code, Notice, Notices
from ..encoding.lattice_g import HIGHEST_G


def unfolding_warnings(g: Array) -> Notices:
    poor = np.count_nonzero(g > HIGHEST_G)
    if not poor:
        return ()
    text = (
        f"the coils can hardly unfold {poor} of the {np.count_nonzero(g)} voxels, where g is "
        f"{HIGHEST_G} to {g.max():.0f}, so the image may have bright spikes or aliases there; "
        "raise recon.lambda, or lower the acceleration"
    )
    return (Notice(Code.UNFOLDING_POOR, text),)
