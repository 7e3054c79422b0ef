"""Images as NIfTI volumes (x, y, z[, frame]) in RAS, with a JSON sidecar."""

import contextlib
import gzip
import json
import logging
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError
from ..base.safe_files import check_target, write_all
from .bids import bids_fields
from .description import Description
from .output import (
    IMAGE,
    RESPONSE,
    SAME_PLACE,
    SERIES,
    Destination,
    OutputImage,
    Series,
    Sink,
    Time,
)
from .patient_details import without_patient_details

logger = logging.getLogger(__name__)

_OF_AN_ESTIMATE = ("PICO_Estimator", "PICO_Samples", "PICO_EstimatedError", "PICO_StoppedBy")

Slices = list[list[OutputImage]]  # in order along the normal; all the images of each


@contextlib.contextmanager
def nifti_sink(destination: Destination, document: bytes) -> Iterator[Sink]:
    """The image goes to the destination, and the maps beside it.

    Slices that form no regular stack get files of their own, numbered from _2.
    """
    path = destination.path
    for series in (*SERIES, None):
        check_target(_name(path, 0, series), destination.overwrite, destination.inputs)
    scan = Description(without_patient_details(document))
    images: list[OutputImage] = []
    yield images.append
    files = []
    for number, stack in enumerate(_stacks(images)):
        for series in SERIES:
            if content := _volume(stack, series):
                packed = gzip.compress(content, 1) if path.suffix == ".gz" else content
                files.append((_name(path, number, series), packed))
        files.append((_name(path, number, None), _sidecar(stack, scan)))
    for name, _ in files:
        if name != path and name.name.casefold() in destination.neighbours:
            raise InputError(f"{name} is also the output of another input; rename one of the two")
    write_all(files, destination.overwrite, destination.inputs)
    # With --overwrite, a map of the earlier run must not stay beside the new image.
    for stale in {_name(path, 0, series) for series in SERIES} - {name for name, _ in files}:
        if destination.overwrite and stale.name.casefold() not in destination.neighbours:
            stale.unlink(missing_ok=True)


def _name(path: Path, stack: int, series: Series | None) -> Path:
    """The path of a series' volume, or of the JSON file if `series` is None."""
    stem, _, compression = path.name.rpartition(".nii")
    if stack:
        stem += f"_{stack + 1}"
    if series is None:
        return path.with_name(f"{stem}.json")
    if series is not IMAGE:
        stem += f"_{series.name}"
    return path.with_name(f"{stem}.nii{compression}")


def _stacks(images: list[OutputImage]) -> Iterator[Slices]:
    """The images, grouped into the stacks of slices that each make one volume."""
    alike: dict[object, dict[int, list[OutputImage]]] = defaultdict(lambda: defaultdict(list))
    seen: Counter[object] = Counter()
    for image in images:
        grid = (image.pixels.shape, *np.round([*image.frame.fov, *_axes(image).flat], 3))
        # Frames with equal counters must not overwrite each other.
        place = (grid, image.series, image.frame.key.slice, image.frame.time)
        seen[place] += 1
        alike[grid, seen[place]][image.frame.key.slice].append(image)
    for group in alike.values():
        if any(np.ptp([*map(_position, s)], axis=0).max() > SAME_PLACE for s in group.values()):
            logger.warning("a slice moves between frames; the affine is that of its first")
        slices = sorted(group.values(), key=lambda s: _position(s[0]) @ _axes(s[0])[2])
        if _is_regular_stack([images[0] for images in slices]):
            yield slices
        else:
            yield from ([one] for one in slices)


def _is_regular_stack(slices: list[OutputImage]) -> bool:
    """2D slices at even steps along their normal, or all without a position of their own."""
    if len(slices) < 2 or len(slices[0].pixels) > 1:
        return False
    steps = np.diff([_position(image) for image in slices], axis=0)
    advances = steps[0] @ _axes(slices[0])[2] > SAME_PLACE
    evenly_spaced = np.ptp(steps, axis=0).max() < SAME_PLACE
    all_in_one_place = not steps.any()
    return bool(all_in_one_place or (advances and evenly_spaced))


def _volume(slices: Slices, series: Series) -> bytes:
    """A NIfTI file's bytes, or none if the series has no image. Frames that failed are 0."""
    import nibabel  # slow to import

    wanted = [(z, i) for z, images in enumerate(slices) for i in images if i.series is series]
    if not wanted:
        return b""
    times, first = _times(slices), wanted[0][1].pixels
    depth, height, width = first.shape
    data = np.zeros((width, height, depth * len(slices), len(times)), first.dtype)
    for z, image in wanted:
        data[:, :, z * depth : (z + 1) * depth, times[image.frame.time]] = image.pixels.T
    volume = nibabel.Nifti1Image(data if len(times) > 1 else data[..., 0], _affine(slices))
    volume.set_qform(volume.affine, "scanner")
    volume.set_sform(_affine(slices), "scanner")
    volume.header.set_xyzt_units("mm")
    return bytes(volume.to_bytes())


def _affine(slices: Slices) -> Array:
    """From a voxel's indices to RAS. An image's position is that of voxel n // 2, in LPS."""
    first = slices[0][0]
    matrix = np.array(first.pixels.shape[::-1])
    steps = _axes(first) * (np.array(first.frame.fov[::-1]) / matrix)[:, None]
    if (span := _position(slices[-1][0]) - _position(first)).any():
        steps[2] = span / (len(slices) - 1)
    affine = np.eye(4)
    affine[:3, :3] = steps.T
    affine[:3, 3] = _position(first) - (matrix // 2) @ steps
    affine[:2] *= -1  # LPS to RAS
    return affine


def _sidecar(slices: Slices, scan: Description) -> bytes:
    times = _times(slices)
    frames: dict[tuple[int, Time], dict[str, object]] = {}
    for z, images in enumerate(slices):
        for image in images:
            place = {
                "z": z,
                "volume": times[image.frame.time],
                "slice": image.frame.key.slice,
                **dict(image.frame.time),
                "position": _position(image).tolist(),
            }
            frame = frames.setdefault((z, image.frame.time), place)
            own = {k: _as_text(v) for k, v in image.meta.items() if k.startswith("PICO_")}
            if image.series is RESPONSE:  # its estimator and error are not the noise map's
                frame["response"] = {name: own[name] for name in _OF_AN_ESTIMATE if name in own}
            else:
                frame.update(own)
    bids = bids_fields(scan, slices[0][0], [dict(time)["contrast"] for time in times])
    return json.dumps({**bids, "frames": list(frames.values())}, indent=1).encode()


def _as_text(value: object) -> str | list[str]:
    """As an ISMRMRD reader gets a meta attribute: one text, or a list if there are several."""
    texts = [str(item) for item in value] if isinstance(value, list) else [str(value)]
    return texts[0] if len(texts) == 1 else texts


def _times(slices: Slices) -> dict[Time, int]:
    """Each time's index along the fourth axis."""
    times = {image.frame.time for images in slices for image in images}
    return {time: index for index, time in enumerate(sorted(times))}


def _position(image: OutputImage) -> Array:
    return image.frame.placement.position


def _axes(image: OutputImage) -> Array:
    return image.frame.placement.axes
