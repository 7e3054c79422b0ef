"""Whether a field map explains the data better than none.

A wrong sign or unit adds blur instead of removing it, which the maps cannot show.

The residual cannot always show it: fully sampled EPI fits almost any field, and a field that is too
small still helps.
"""

from ..base.arrays import Array
from ..base.notices import Code, Notice, Notices
from ..encoding.off_resonance import MOST_CYCLES, OffResonance

# In simulated spirals, a wrong sign raised the residual's power by 2% at an SNR of 10, where noise
# is most of it, and threefold at 100. The right map never raised it.
_WORSE = 1.01
_NEGLIGIBLE = (
    1e-4  # of the signal's power; where the data only just determine the image, both are 0
)


def field_map_warnings(with_field: float, without: float) -> Notices:
    """Both are the residual's power, over the signal's."""
    if with_field <= max(_WORSE * without, without + _NEGLIGIBLE):
        return ()
    text = (
        f"the field map raises the residual from {without**0.5:.1%} to {with_field**0.5:.1%} of "
        "the signal, so it may make the image worse; check its sign, that it is in Hz, and "
        "for segmented EPI input.echo_time_shifting"
    )
    return (Notice(Code.FIELD_MAP_WORSE, text),)


def too_wide_a_range(field: OffResonance, support: Array) -> Notices:
    """A warning if the field map cannot be used for the voxels of `support` (z, y, x)."""
    cycles = field.cycles(support)
    if cycles <= MOST_CYCLES:
        return ()
    text = (
        f"the field map's range amounts to {cycles:.3g} cycles over the readout, past the limit "
        f"of {MOST_CYCLES}, so it is not used; check that it is in Hz, and smooth everywhere"
    )
    return (Notice(Code.FIELD_MAP_UNUSED, text),)
