"""Images as NIfTI volumes (x, y, z[, frame]) in RAS, with a JSON file of their meta attributes."""

import contextlib
import gzip
import json
import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

import ismrmrd
import numpy as np

from ..base.arrays import Array
from ..base.safe_files import check_target, write_all
from ..scan.readout import FRAME_COUNTERS
from .mrd.saved import other_counters
from .mrd.writers import Sink
from .series import IMAGE, SERIES, Series, series_of

logger = logging.getLogger(__name__)

_TOLERANCE = 0.05  # mm


@contextlib.contextmanager
def nifti_sink(path: Path, overwrite: bool, inputs: list[Path]) -> Iterator[Sink]:
    """The image goes to `path`, and the maps beside it. Slices that form no regular stack get
    files of their own, numbered from _2."""
    for target in (_name(path, 0, series) for series in (*SERIES, None)):
        check_target(target, overwrite, inputs)
    images: list[ismrmrd.Image] = []
    yield images.append
    files = []
    for number, stack in enumerate(_stacks(images)):
        for series in SERIES:
            content = _volume(stack, series)
            if content:
                packed = gzip.compress(content, 1) if path.suffix == ".gz" else content
                files.append((_name(path, number, series), packed))
        files.append((_name(path, number, None), _sidecar(stack)))
    write_all(files, overwrite, inputs)


def _name(path: Path, stack: int, series: Series | None) -> Path:
    stem, _, rest = path.name.rpartition(".nii")
    stem += f"_{stack + 1}" if stack else ""
    if series is None:
        return path.with_name(f"{stem}.json")
    return path.with_name(f"{stem}{'' if series is IMAGE else '_' + series.name}.nii{rest}")


Time = tuple[tuple[str, int], ...]  # the counters along the fourth axis
Slices = list[list[ismrmrd.Image]]  # in order along the normal; all the images of each


def _stacks(images: list[ismrmrd.Image]) -> Iterator[Slices]:
    alike: dict[object, dict[object, list[ismrmrd.Image]]] = defaultdict(lambda: defaultdict(list))
    seen: dict[object, int] = defaultdict(int)
    for image in images:
        shape = (image.data.shape, *np.round([*image.field_of_view, *_axes(image).flat], 3))
        # Frames with equal counters must not overwrite each other.
        place = (shape, image.image_series_index, image.slice, _time(image))
        seen[place] += 1
        alike[shape, seen[place]][image.slice].append(image)
    for group in alike.values():
        if any(np.ptp([*map(_position, s)], axis=0).max() > _TOLERANCE for s in group.values()):
            logger.warning("a slice moves between frames; the affine is that of its first")
        slices = sorted(group.values(), key=lambda s: _position(s[0]) @ _axes(s[0])[2])
        steps = np.diff([_position(s[0]) for s in slices], axis=0)
        flat = slices[0][0].data.shape[1] == 1
        along = len(steps) and (not steps.any() or steps[0] @ _axes(slices[0][0])[2] > _TOLERANCE)
        if flat and along and np.ptp(steps, axis=0).max() < _TOLERANCE:
            yield slices
        else:
            yield from ([one] for one in slices)


def _volume(slices: Slices, series: Series) -> bytes:
    """Frames that failed are 0."""
    import nibabel  # slow to import

    times, first, data = _times(slices), slices[0][0], None
    depth = first.data.shape[1]
    for z, images in enumerate(slices):
        for image in (i for i in images if series_of(i.image_series_index) is series):
            if data is None:
                shape = (*first.data.shape[:1:-1], depth * len(slices), len(times))
                data = np.zeros(shape, image.data.dtype)
            data[:, :, z * depth : (z + 1) * depth, times[_time(image)]] = image.data[0].T
    if data is None:
        return b""
    volume = nibabel.Nifti1Image(data if len(times) > 1 else data[..., 0], _affine(slices))
    volume.set_qform(volume.affine, "scanner")
    volume.set_sform(_affine(slices), "scanner")
    volume.header.set_xyzt_units("mm")
    return bytes(volume.to_bytes())


def _affine(slices: Slices) -> Array:
    """ISMRMRD's position is that of voxel n // 2, in LPS."""
    first = slices[0][0]
    matrix = np.array(first.data.shape[:0:-1])
    steps = _axes(first) * (np.array(first.field_of_view) / matrix)[:, None]
    if len(slices) > 1 and (gap := _position(slices[-1][0]) - _position(first)).any():
        steps[2] = gap / (len(slices) - 1)
    affine = np.eye(4)
    affine[:3, :3], affine[:3, 3] = steps.T, _position(first) - (matrix // 2) @ steps
    affine[:2] *= -1
    return affine


def _sidecar(slices: Slices) -> bytes:
    times = _times(slices)
    frames: dict[object, dict[str, object]] = {}
    for z, images in enumerate(slices):
        for image in images:
            meta = ismrmrd.Meta.deserialize(image.attribute_string)
            counters = dict(_time(image))
            place = {"z": z, "volume": times[_time(image)], "slice": image.slice, **counters}
            place["position"] = list(image.position)
            frame = frames.setdefault((z, _time(image)), place)
            frame.update({key: value for key, value in meta.items() if key.startswith("PICO_")})
    return json.dumps({"frames": list(frames.values())}, indent=1).encode()


def _times(slices: Iterable[list[ismrmrd.Image]]) -> dict[Time, int]:
    return {t: n for n, t in enumerate(sorted({_time(i) for images in slices for i in images}))}


def _time(image: ismrmrd.Image) -> Time:
    usual = tuple((name, getattr(image, name)) for name in FRAME_COUNTERS if name != "slice")
    if "PICO_Counters" not in image.attribute_string:
        return usual
    meta = ismrmrd.Meta.deserialize(image.attribute_string)
    return usual + other_counters(np.ravel(meta["PICO_Counters"]).tolist())


def _position(image: ismrmrd.Image) -> Array:
    return np.array(image.position, float)


def _axes(image: ismrmrd.Image) -> Array:
    return np.array([image.read_dir, image.phase_dir, image.slice_dir], float)
