"""K-space in BART's files.

Cartesian k-space is (x, y, z, coil, ...), centred at n // 2 and zero where it was not sampled.
Along a trajectory (3, sample, readout, ...) in cycles per field of view, it is (1, sample, readout,
coil, ...).

If x or y has size 1, the other two are a 2D image's x and y. Along a trajectory, the image has the
size of the coil maps, or else twice the trajectory's reach.
"""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..base import limits
from ..base.arrays import Shape
from ..base.errors import InputError
from ..base.notices import Code, Notice, Notices
from ..encoding.frame import check_size
from ..scan.header import Multiband
from ..scan.kspace.trajectory_columns import EDGE
from ..scan.readout import NOISE, Counters, FrameKey
from ..scan.scan import Scan
from .array_scan import ArrayFrame, array_scan, nominal_document
from .cfl import COIL, DIMENSIONS, ECHO, MAPS, SLICE, CflFile, grid_of, is_cfl
from .input_file import InputFile
from .mrd.header import parse_header

# BART's further dimensions by their counters, the slowest first. Averages and segments make one
# frame together.
_COUNTERS = {
    "repetition": 10,
    "set": 6,
    "phase": 11,
    "contrast": ECHO,
    "slice": SLICE,
    "average": 14,
    "segment": 12,
}
_MOST_FRAMES = 1 << 16  # ISMRMRD numbers images with 16 bits
_ALIKE_PEAKS = 0.5  # the median line of a real Cartesian brain peaks at 1% of the central one
_SAME_REACH = 0.9  # few spokes may stop this short of the edge along one axis of a square image


def recognises(source: InputFile) -> bool:
    return is_cfl(source.path)


@contextlib.contextmanager
def open_scan(source: InputFile) -> Iterator[Scan]:
    kspace, options = CflFile.open(source.path), source.options
    frames = _frames(kspace)
    whole_blocks = kspace.whole_blocks
    lost = {FrameKey.of(c) for c in frames if kspace.number(_place(c)) >= whole_blocks}
    loss = ""
    if lost:
        loss = f"{kspace.path} is truncated: {len(lost)} frames are missing, the first {min(lost)}"
    frames = [counters for counters in frames if FrameKey.of(counters) not in lost]
    if not frames:
        raise InputError(loss)
    trajectory = _trajectory(options.trajectory, kspace) if options.trajectory else None
    shape = grid_of(kspace.sizes)
    limits.check("the number of channels", kspace.sizes[COIL], limits.CHANNELS)
    limits.check("the number of samples in a frame", math.prod(shape), limits.VOXELS)
    if trajectory:
        shape = _image_shape(trajectory, frames, options.coil_map_shape)
    if not options.is_noise:
        check_size(shape, kspace.sizes[COIL], cartesian=trajectory is None)

    def load(index: int) -> ArrayFrame:
        place = _place(frames[index])
        data = kspace.block(place)
        if trajectory is None:
            return ArrayFrame(data.reshape(len(data), *shape))
        k = (trajectory.block(place).real / shape[::-1]).astype(np.float32)
        return ArrayFrame(data[:, None, ..., 0], k if shape[0] > 1 else k[..., :2])

    document = _document((1, 1, 1) if options.is_noise else shape, kspace, trajectory is None)
    multiband = Multiband(partitions=kspace.sizes[SLICE])
    header = dataclasses.replace(parse_header(document), multiband=multiband)
    scan = array_scan(header, document, frames, load, loss)
    if trajectory is None and not options.is_noise:
        scan = dataclasses.replace(scan, warnings=(*scan.warnings, *_check_is_cartesian(kspace)))
    if options.is_noise:
        noise = (dataclasses.replace(r, flags=NOISE) for r in scan.readouts if r is not None)
        scan = dataclasses.replace(scan, readouts=noise)
    yield scan


def _check_is_cartesian(kspace: CflFile) -> Notices:
    """Nothing in a file says so. But every spoke or interleave passes the centre of k-space."""
    if kspace.sizes[0] not in (1, 3):
        return ()
    block = kspace.block(_place(Counters()))
    if kspace.sizes[0] == 3 and not block.imag.any():
        raise InputError(f"{kspace.path} looks like a trajectory; give it with --trajectory")
    peaks = np.abs(block).max(axis=(0, 2, 3))
    if not peaks.any() or np.median(peaks[peaks > 0]) < _ALIKE_PEAKS * peaks.max():
        return ()
    text = (
        "every readout is about as strong as the central one, as along a trajectory; the file is "
        "taken as Cartesian, so if it is not, give --trajectory"
    )
    return (Notice(Code.TRAJECTORY_MISSING, text),)


def _frames(kspace: CflFile) -> list[Counters]:
    kspace.check_dimensions(set(_COUNTERS.values()))
    sizes = [kspace.sizes[dimension] for dimension in _COUNTERS.values()]
    limits.check("the number of frames", math.prod(sizes), _MOST_FRAMES)
    return [
        Counters(repetition=r, set=s, phase=p, contrast=c, slice=z, average=a, segment=g)
        for r, s, p, c, z, a, g in np.ndindex(*sizes)
    ]


def _place(counters: Counters) -> Shape:
    """The indices of a frame in BART's dimensions beyond the coils."""
    names = {dimension: name for name, dimension in _COUNTERS.items()}
    return tuple(counters.named(names[d]) if d in names else 0 for d in range(MAPS, DIMENSIONS))


def _trajectory(path: Path, kspace: CflFile) -> CflFile:
    trajectory = CflFile.open(path)
    trajectory.check_whole()
    further = zip(trajectory.sizes[MAPS:], kspace.sizes[MAPS:], strict=True)
    fits = kspace.sizes[0] == 1 and trajectory.sizes[:MAPS] == (3, *kspace.sizes[1:COIL], 1)
    if not (fits and all(own in (1, size) for own, size in further)):
        raise InputError(
            f"the trajectory has the sizes {trajectory.sizes[:MAPS]} and the k-space "
            f"{kspace.sizes[:MAPS]}; they must be (3, sample, readout, 1) and "
            "(1, sample, readout, coil), and agree in any further dimension"
        )
    return trajectory


def _image_shape(trajectory: CflFile, frames: list[Counters], maps: Shape | None) -> Shape:
    """That of the coil `maps` (z, y, x), or else twice the trajectory's reach, as in BART."""
    places = {trajectory.number(_place(counters)): _place(counters) for counters in frames}
    peaks = [np.abs(trajectory.block(place).real).max(axis=(0, 1, 2)) for place in places.values()]
    reach = np.max(peaks, axis=0)[::-1]
    limits.check("twice the trajectory's reach", 2 * reach.max(), limits.MATRIX)
    z, y, x = (max(1, 2 * math.ceil(round(float(k), 3))) for k in reach)
    if maps is None:
        is_square = min(x, y) > _SAME_REACH * max(x, y)
        return (z, max(x, y), max(x, y)) if is_square else (z, y, x)
    shape = (maps[0] if z > 1 else 1, *maps[1:])
    if (reach > EDGE * np.array(shape)).any():
        raise InputError(f"the trajectory needs a matrix of {x}×{y}×{z}, above the coil maps'")
    return shape


def _document(shape: Shape, kspace: CflFile, is_cartesian: bool) -> bytes:
    z, y, _ = shape
    counts = {"kspace_encoding_step_1": y, "kspace_encoding_step_2": z} if is_cartesian else {}
    for name in ("average", "slice", "contrast", "phase", "repetition", "set", "segment"):
        counts[name] = kspace.sizes[_COUNTERS[name]]
    return nominal_document(shape, counts, is_cartesian)
