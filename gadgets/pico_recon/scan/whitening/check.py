"""Imaging readouts in the form in which their noise is estimated and checked."""

from ...calibration.noise_check import ImagingData
from ..echoes import aligned_lines
from ..grid_check import is_cartesian
from ..header import Header
from ..readout import Readout

_OVERSAMPLED = 1.5  # between the factors 1 and 2 that scanners use


def imaging_data(readouts: list[Readout], header: Header) -> ImagingData:
    acquired = [readout for readout in readouts if readout.data[:, readout.kept].any()]
    if acquired and is_cartesian(acquired):
        return ImagingData.on_grid(*aligned_lines(acquired), has_long_readouts(readouts, header))
    return ImagingData([readout.data[:, readout.kept] for readout in acquired])


def has_long_readouts(readouts: list[Readout], header: Header) -> bool:
    """Whether the readouts have more samples than the image needs, as oversampled ones do."""
    image = header.encoding(readouts[0].counters.encoding).recon
    return image is not None and readouts[0].data.shape[1] >= _OVERSAMPLED * image.matrix[2]
