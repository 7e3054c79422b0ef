"""The four output series."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Series:
    index: int
    role: str  # GADGETRON_DataRole
    label: str  # on the scanner's console
    name: str  # in file names and JSON
    title: str


IMAGE = Series(1, "Image", "PICO", "image", "Image")
G_FACTOR = Series(20, "Gfactor", "PICO_Gfactor", "g", "g-factor")
SNR = Series(300, "SNR_MAP", "PICO_SNR", "snr", "SNR")
NOISE = Series(3000, "STD_MAP", "PICO_Noise", "noise", "Noise")
SERIES = (IMAGE, G_FACTOR, SNR, NOISE)


def series_of(index: int) -> Series:
    """Frames of another size lie in the series just above."""
    return [series for series in SERIES if series.index <= index][-1]
