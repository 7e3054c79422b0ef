"""Whether the coils can tell each voxel from its aliases."""

import numpy as np

from ..base.arrays import Array
from ..base.notices import Code, Notice, Notices
from ..encoding.coil_encoding import Encoding
from ..encoding.lattice_g import HIGHEST_G
from ..encoding.subspace import PooledGrid

_MOST_PER_COIL = 1.1  # R for each coil; a few lost lines of a one-coil scan stay below it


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


def underdetermined_warnings(encoding: Encoding) -> Notices:
    sampling, coils = encoding.sampling, len(encoding.maps)
    acceleration = sampling.acceleration or 0
    frames = len(sampling.frames) if isinstance(sampling, PooledGrid) else 1
    # The unknowns in a voxel of each frame: above 1 for sets or slices, and below for a subspace.
    unknowns = float(encoding.support.sum() / encoding.support.any(0).sum()) / frames
    if acceleration * unknowns <= _MOST_PER_COIL * coils:
        return ()
    times = "" if unknowns == 1 else f", times {unknowns:.2g} unknowns for each voxel,"
    text = (
        f"R = {acceleration:.2g}{times} is above the number of coils, {coils}, so aliases stay in "
        "the image; the SNR leaves them out, and may exceed that of full sampling"
    )
    return (Notice(Code.UNDERDETERMINED, text),)
