"""One measurement of a Siemens file as a scan."""

import dataclasses
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from ...base.arrays import Array
from ...base.errors import InputError, TruncatedInput
from ...base.notices import Code, Notice, Notices
from ...scan.readout import NOISE, Counters, Readout
from ...scan.scan import Scan
from ..input_file import InputFile
from ..mrd.header import parse_header
from .blocks import Blocks, flagged
from .channels import Channels
from .document import document_of
from .dwell import echo_dwell, is_adjustment
from .encoding import check_trajectory, encoding_of, multiband_of
from .flags import flags_of, is_imaging
from .measurements import Measurement, chosen, measurements_of
from .noise import noise_bandwidth, noise_for
from .order import absent_frames, reading_order
from .protocol import Protocol, read_protocol
from .readouts import counters_of, readout_of

_ROWS_AT_ONCE = 4096  # so that the index is not copied whole


def scan_of(file: BinaryIO, source: InputFile) -> Scan:
    measurements = measurements_of(file)
    measurement = chosen(measurements, source.options.measurement)
    protocol = read_protocol(file, measurement)
    blocks = Blocks(file, measurement, measurement.start + protocol.size)
    if not len(blocks.rows):
        fault = "holds no readouts" if blocks.is_whole else "is truncated before its first readout"
        raise InputError(f"measurement {measurement} {fault}")
    imaging = blocks.rows[is_imaging(flags_of(blocks.rows))]
    is_for_noise = source.options.is_noise
    # A Pulseq scan's counters and flags need not mean anything, so its sequence is to judge.
    is_pulseq = protocol.is_pulseq or source.options.sequence is not None
    if not is_for_noise and not is_pulseq:
        _check_is_an_image(measurement, protocol, imaging, blocks.is_whole)

    first = blocks.read(_first_of_the_array(imaging if len(imaging) else blocks.rows))
    channels = Channels.of(first, protocol)
    earlier = measurements[: measurement.number - 1]
    noise = noise_for(file, earlier, measurement, protocol, blocks, channels)
    document = document_of(
        protocol,
        channels,
        noise_bandwidth(protocol, noise),
        encoding_of(protocol, imaging, blocks.is_whole),
        multiband_of(protocol),
        int(first.head["TimeStamp"]),
    )
    header = parse_header(document)
    if is_for_noise:
        return Scan(header, noise.readouts, document=document)

    if is_pulseq:  # its readouts are told apart by their order
        rows = blocks.rows[flags_of(blocks.rows) != NOISE]
    else:
        rows = reading_order(blocks.rows, protocol)
    own_dwells = {
        int(echo): echo_dwell(protocol, echo) for echo in np.unique(rows["Counter"]["Eco"])
    }
    counts_echoes = len(own_dwells) > 1 or protocol.count("lContrasts", 1) == 1
    if all(own_dwells.values()) and counts_echoes:
        vendor = dataclasses.replace(header.vendor, repeats_first_dwell_time=False)
        header = dataclasses.replace(header, vendor=vendor)
    dwells = {echo: dwell or echo_dwell(protocol) for echo, dwell in own_dwells.items()}

    def readouts(order: Array | None = None) -> Iterator[Readout]:
        order = np.arange(len(rows)) if order is None else order
        yield from noise.readouts
        try:
            for start in range(0, len(order), _ROWS_AT_ONCE):
                some = rows[order[start : start + _ROWS_AT_ONCE]]
                yield from _lines(blocks, some, channels, dwells)
        except InputError as error:
            raise TruncatedInput(f"{source.path}: {error}") from None
        if not blocks.is_whole:
            text = f"{source.path} is truncated or damaged after {len(blocks.rows)} readouts"
            absent = absent_frames(imaging, protocol)
            raise TruncatedInput(f"{text}; these frames have no line: {absent}" if absent else text)

    # The count of a frame's lines in a cut file does not show that the frame is whole.
    contents = _contents(rows) if blocks.is_whole else None
    warnings = (
        *noise.warnings,
        *_warn_of_signs(imaging),
        *_warn_of_stop(blocks, imaging, protocol),
    )
    return Scan(
        header, readouts(), contents, document=document, warnings=warnings, reordered=readouts
    )


def _check_is_an_image(
    measurement: Measurement, protocol: Protocol, imaging: Array, is_whole: bool
) -> None:
    if is_adjustment(protocol):
        raise InputError(
            f"measurement {measurement} is an adjustment and not an image; it can serve as --noise"
        )
    check_trajectory(protocol)
    if not len(imaging):
        fault = "has no imaging readouts" if is_whole else "is truncated before its first line"
        raise InputError(f"measurement {measurement} {fault}")
    if is_whole and not np.ptp(imaging["Counter"]["Lin"]):
        raise InputError(
            f"measurement {measurement} has a single line of k-space, as in spectroscopy, and so "
            "no image"
        )


def _first_of_the_array(rows: Array) -> Array:
    """An adjustment has lines of the body coil between those of the array."""
    rows = rows[rows["CoilSelect"] == rows["CoilSelect"].min()]
    return np.asarray(rows[rows["UsedChannels"].argmax()])


def _contents(rows: Array) -> Iterator[tuple[int, Counters]]:
    for flags, loops in zip(flags_of(rows), rows["Counter"], strict=True):
        yield int(flags), counters_of(loops.item())


def _lines(
    blocks: Blocks, rows: Array, channels: Channels, dwells: dict[int, float]
) -> Iterator[Readout]:
    flags = flags_of(rows)
    for row, its_flags, is_line in zip(rows, flags, is_imaging(flags), strict=True):
        block = blocks.read(row)
        # With another number of channels, a frame is refused later. With as many, it would be
        # whitened by the noise of other coils.
        has_as_many = len(block.channel_ids) == len(channels.ids)
        if is_line and has_as_many and channels.order_in(block.channel_ids) is None:
            raise InputError("the receive channels change within the scan, which is not supported")
        yield readout_of(block, int(its_flags), dwells[int(row["Counter"]["Eco"])], channels)


def _warn_of_stop(blocks: Blocks, imaging: Array, protocol: Protocol) -> Notices:
    """A scan that the operator stopped is a whole file, whose last line was never flagged."""
    if not blocks.is_whole or flagged(blocks.rows, "LASTSCANINMEAS").any():
        return ()
    absent = absent_frames(imaging, protocol)
    text = f"the scan seems to have been stopped; these frames have no line: {absent}"
    return (Notice(Code.LINES_MISSING, text),) if absent else ()


def _warn_of_signs(imaging: Array) -> Notices:
    count = int(flagged(imaging, "SIGNREV").sum())
    if count in (0, len(imaging)):
        return ()
    text = (
        f"{count} of {len(imaging)} lines are flagged for a reversal of their sign, which is not "
        "applied; if the scanner left that to the reconstruction, the image and the maps are wrong"
    )
    return (Notice(Code.GAIN_UNKNOWN, text),)
