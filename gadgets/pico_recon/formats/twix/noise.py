"""A scan's noise readouts: its own, or those of an adjustment earlier in the same file."""

import dataclasses
import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import BinaryIO

import numpy as np

from ...base.arrays import Array
from ...base.errors import InputError
from ...base.notices import Code, Notice, Notices
from ...scan.readout import NOISE, Readout
from .blocks import Blocks
from .channels import Channels
from .dwell import echo_dwell, is_adjustment, noise_dwell
from .flags import flags_of, is_imaging
from .measurements import Measurement
from .protocol import Protocol, read_protocol
from .readouts import readout_of

logger = logging.getLogger(__name__)

_MOST_SAMPLES = 1 << 17  # per channel; the whitening uses no more
_SAME_DWELL = 0.01  # dwell times within 1% give noise levels within 0.5%
_NOISE_DEPENDENCY = 2  # its place in ReconMeasDependencies, after the RF map and the coil map
_SIEMENS_BANDWIDTH = 0.793  # of the receiver's filter, as in the protocols that state it
_CENTRAL_BAND = 0.25  # cycles per sample: the half of the band that twofold oversampling keeps
_SAME_BANDWIDTH = 0.04  # a smaller difference changes the SNR by under 2%
_STANDARD_ERRORS = 4  # a smaller difference is taken for chance


@dataclass(frozen=True)
class Noise:
    """The readouts have the scan's channels, in its order."""

    readouts: list[Readout] = field(default_factory=list)
    source: Measurement | None = None
    warnings: Notices = ()

    @property
    def samples(self) -> int:
        return sum(readout.data.shape[1] for readout in self.readouts)


def noise_for(
    file: BinaryIO,
    earlier: list[Measurement],
    measurement: Measurement,
    protocol: Protocol,
    blocks: Blocks,
    channels: Channels,
) -> Noise:
    """The longer of the scan's own noise and the adjustment's.

    They are not pooled, so that a wrong dwell time of the shorter cannot spoil the longer.
    """
    own = _noise_in(measurement, protocol, blocks, channels)
    noise = max(
        own, _adjustment_noise(file, earlier, protocol, channels), key=lambda one: one.samples
    )
    if noise.readouts:
        logger.info(
            "noise: %d samples of measurement %s, with a dwell time of %.3g µs",
            *(noise.samples, noise.source, noise.readouts[0].dwell),
        )
    return noise


def noise_bandwidth(protocol: Protocol, noise: Noise) -> float | None:
    """The receiver's relative noise bandwidth, unless the spectrum of the noise contradicts it.

    It is None without noise readouts, so that the user's noise scan brings its own.
    """
    if not noise.readouts:
        return None
    stated = protocol.number("ReceiverNoiseEquivalentBandwidth")
    stated = stated if 0 < stated <= 1 else _SIEMENS_BANDWIDTH
    whole, central, count = np.zeros(1), np.zeros(1), 0  # the powers become (channel,)
    for readout in noise.readouts:
        samples = readout.data[:, readout.kept]
        if samples.size and np.isfinite(samples).all():
            power = np.abs(np.fft.fft(samples.astype(np.complex128))) ** 2
            is_central = np.abs(np.fft.fftfreq(power.shape[1])) <= _CENTRAL_BAND
            whole, central = whole + power.mean(1), central + power[:, is_central].mean(1)
            count += power.size
    if not central.any():
        return stated
    measured = min(1.0, float(np.mean(whole[central > 0] / central[central > 0])))
    tolerance = max(_SAME_BANDWIDTH, _STANDARD_ERRORS / math.sqrt(count))
    return stated if abs(measured / stated - 1) < tolerance else measured


def _adjustment_noise(
    file: BinaryIO, earlier: list[Measurement], protocol: Protocol, channels: Channels
) -> Noise:
    """From the measurement that the protocol names, or else the latest that has these channels."""
    named = protocol.text("ReconMeasDependencies").split()[_NOISE_DEPENDENCY:][:1]
    for measurement in sorted(earlier, key=lambda one: ([str(one.uid)] != named, -one.number)):
        try:
            its_protocol = read_protocol(file, measurement)
            blocks = Blocks(file, measurement, measurement.start + its_protocol.size)
        except InputError as error:  # the scan itself may be sound
            logger.warning("no noise is taken from measurement %s: %s", measurement, error)
            continue
        noise = _noise_in(measurement, its_protocol, blocks, channels)
        if noise.readouts:
            return noise
        if (flags_of(blocks.rows) == NOISE).any():
            logger.warning(
                "the noise of measurement %s has other channels than the scan", measurement
            )
    return Noise()


def _noise_in(
    measurement: Measurement,
    protocol: Protocol,
    blocks: Blocks,
    wanted: Channels,
) -> Noise:
    is_within_scan = bool(is_imaging(flags_of(blocks.rows)).any())
    readouts, samples = [], 0
    for row, own, order in _rows_with(wanted, protocol, blocks):
        block = blocks.read(row)
        if own.order_in(block.channel_ids) is None:
            continue
        dwell = noise_dwell(protocol, measurement.is_vb, block.data.shape[1], is_within_scan)
        readout = readout_of(block, NOISE, dwell, own)
        readouts.append(dataclasses.replace(readout, data=readout.data[order]))
        samples += block.data.shape[1]
        if samples >= _MOST_SAMPLES:
            break
    warnings = _doubt_of_dwell(protocol, readouts[0].dwell) if readouts else ()
    return Noise(readouts, measurement, warnings)


def _rows_with(
    wanted: Channels, protocol: Protocol, blocks: Blocks
) -> Iterator[tuple[Array, Channels, list[int]]]:
    """Each noise readout that has the `wanted` channels, with its own and where those are in it.

    An adjustment also reads the noise of the body coil, under another selection of coils.
    """
    selections: dict[tuple[int, int], Channels] = {}
    for row in blocks.rows[flags_of(blocks.rows) == NOISE]:
        selection = int(row["CoilSelect"]), int(row["UsedChannels"])
        if selection not in selections:
            selections[selection] = Channels.of(blocks.read(row), protocol)
        if order := wanted.order_among(selections[selection]):
            yield row, selections[selection], order


def _doubt_of_dwell(protocol: Protocol, dwell: float) -> Notices:
    stated = echo_dwell(protocol)
    if not (is_adjustment(protocol) and stated) or abs(stated / dwell - 1) < _SAME_DWELL:
        return ()
    text = (
        f"the adjustment's noise is taken to have a dwell time of {dwell:g} µs, as in "
        f"siemens_to_ismrmrd; if it has its protocol's {stated:g} µs, an SNR from that noise is "
        f"{math.sqrt(stated / dwell):.3g} times the true one"
    )
    return (Notice(Code.NOISE_MISMATCH, text),)
