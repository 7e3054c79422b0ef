"""A scan through each of the product's doors: the command, arrays, `read` and a stream."""

import contextlib
import dataclasses
import io
import tempfile
from collections.abc import Iterator
from pathlib import Path

import ismrmrd
import numpy as np
from tests.support.peers import configuration, through_gadget_in_a_thread
from tests.support.replay import Reply, read_file

from pico_recon import Result, predict, read, reconstruct
from pico_recon.cli import main
from pico_recon.simulate.scans import RawScan, acquisition, cartesian_scan, trajectory_scan

from .sampling import Pattern
from .scans import Scan, complex_normal

_NOISE_READOUTS, _NOISE_SAMPLES = 4, 256


def as_raw(
    scan: Scan, frames: list[np.ndarray], repeats: bool = False, holds: np.ndarray | None = None
) -> RawScan:
    """`frames` are each (average, coil, ...). Of `repeats`, only the first calibrates.

    `holds` marks the readouts of each frame, if it does not have them all.
    """
    each = [scan] * len(frames)
    if holds is not None:
        each = [dataclasses.replace(scan, averages=scan.averages * own) for own in holds]
    counter = "repetition" if repeats else scan.counter
    random = np.random.default_rng(scan.seed)
    pads, interleaves = random.random(2) < (0.3, 0.4)
    is_flagged = isinstance(scan.sampling, Pattern) and scan.sampling.has_lines_for_calibration_only
    readouts = [
        list(_readouts(each[n], data, n == 0 if repeats else is_flagged, pads, {counter: n}))
        for n, data in enumerate(frames)
    ]
    if interleaves and not repeats and holds is None:
        readouts = zip(*readouts, strict=True)
    header = _empty_scan(scan).repeated(len(frames), counter)
    header = header.repeated(int(scan.averages.max()), "average").header
    return RawScan(header, [*_noise_scan(scan), *(one for some in readouts for one in some)])


def by_command(scan: Scan, raw: RawScan, *options: str, maps: np.ndarray | None = None) -> Reply:
    """`maps` take the place of the scan's."""
    with tempfile.TemporaryDirectory() as name:
        source, output, stored = (Path(name) / file for file in ("raw", "out.h5", "maps.npy"))
        if scan.seed % 4:
            source.write_bytes(raw.stream())  # quicker to write
        else:
            raw.write(source)
        words = ["recon", str(source), "-o", str(output), *options]
        words += [f"--set={key}={value}" for key, value in scan.settings.items()]
        if scan.gives_maps:
            np.save(stored, _given_maps(scan, maps))
            words += ["--coil-maps", str(stored)]
        with (
            contextlib.redirect_stdout(io.StringIO()),
            contextlib.redirect_stderr(io.StringIO()) as log,
        ):
            status = main(words)
        return Reply(errors=[log.getvalue()]) if status else read_file(output)


def by_read(
    scan: Scan,
    raw: RawScan,
    number: int,
    maps: np.ndarray | None = None,
    **inputs: np.ndarray,
) -> Result:
    """The frame whose counter has that `number`. The others are skipped. `inputs` go to `read`."""
    maps = _given_maps(scan, maps) if scan.gives_maps else None
    options = {"coil_maps": maps, "settings": scan.settings}
    is_early = scan.seed % 3 == 0 or "multiband.factor" in scan.settings
    early, late = (options, {}) if is_early else ({}, options)
    with tempfile.TemporaryDirectory() as name:
        (source := Path(name) / "raw").write_bytes(raw.stream())
        frames = read(source, **inputs, **early)
        return reconstruct(next(f for f in frames if f.counters[scan.counter] == number), **late)


def inline(scan: Scan, raw: RawScan) -> Reply:
    """As Gadgetron's <execute> runs the module. A chain cannot give coil maps."""
    settings = scan.settings | {"noise_map.time_budget": None}  # as the command has none
    with contextlib.redirect_stderr(io.StringIO()):
        return through_gadget_in_a_thread(configuration(**settings) + raw.stream())


def in_python(scan: Scan, data: np.ndarray, **inputs: np.ndarray) -> Result:
    """One frame (average, coil, ...), whose lines all have the same number of averages."""
    sampling, kspace = scan.sampling, scan.averaged(data)
    if isinstance(sampling, Pattern):
        kspace = _without_flat_z(kspace * (sampling.mask | sampling.calibration))
        given = (
            {"mask": _without_flat_z(sampling.mask[None])[0]}
            if sampling.has_lines_for_calibration_only
            else {}
        )
    else:
        shape = _without_flat_z(scan.maps).shape[1:]
        given = {"trajectory": sampling.k, "weights": sampling.weights, "shape": shape}
    return reconstruct(
        kspace,
        _without_flat_z(scan.maps) if scan.gives_maps else None,
        noise_covariance=scan.covariance / scan.averages.max(),
        settings=scan.settings,
        **given,
        **inputs,
    )


def predicted(scan: Scan) -> Result:
    """The maps alone, of a scan whose lines all have the same number of averages."""
    sampling = scan.sampling
    if isinstance(sampling, Pattern):
        given = {"mask": _without_flat_z(sampling.mask[None])[0]}
    else:
        given = {"trajectory": sampling.k, "weights": sampling.weights}
    covariance = scan.covariance / scan.averages.max()
    maps = _without_flat_z(scan.maps)
    return predict(maps, noise_covariance=covariance, settings=scan.settings, **given)


def _given_maps(scan: Scan, maps: np.ndarray | None) -> np.ndarray:
    return _without_flat_z(scan.cropped(scan.maps if maps is None else maps))


def _without_flat_z(values: np.ndarray) -> np.ndarray:
    return values[..., 0, :, :] if values.shape[-3] == 1 else values


def _empty_scan(scan: Scan) -> RawScan:
    """With the right header."""
    sampling, shape = scan.sampling, scan.maps.shape[1:]
    if not isinstance(sampling, Pattern):
        return trajectory_scan(np.zeros((len(scan.maps), *sampling.k.shape[:2])), sampling.k, shape)
    empty = cartesian_scan(np.zeros(scan.maps.shape), image_shape=(*shape[:2], scan.width))
    limits = empty.header.encoding[0].encodingLimits
    steps = (limits.kspace_encoding_step_2, limits.kspace_encoding_step_1)
    for limit, indices in zip(
        steps, np.nonzero(sampling.mask if sampling.has_shutter else sampling.box), strict=False
    ):
        limit.minimum, limit.maximum = int(indices.min()), int(indices.max())
    return RawScan(empty.header, empty.acquisitions[:1])


def _readouts(
    scan: Scan, data: np.ndarray, calibrates: bool, pads: bool, counters: dict
) -> Iterator[ismrmrd.Acquisition]:
    """With `pads`, short readouts are filled up with zeros."""
    sampling = scan.sampling
    for average, values in enumerate(data):
        counters = {**counters, "average": average}
        if not isinstance(sampling, Pattern):
            columns = (
                sampling.k
                if sampling.weights is None
                else np.dstack([sampling.k, sampling.weights])
            )
            for n in np.flatnonzero(scan.averages > average):
                yield acquisition(values[:, n], columns[n], kspace_encode_step_1=n, **counters)
            continue
        calibration = sampling.calibration & calibrates
        acquired = sampling.mask | calibration
        for z, y in np.argwhere(acquired.any(axis=2) & (scan.averages > average)):
            first, *_, last = np.repeat(np.flatnonzero(acquired[z, y] | pads), 2)
            first, last = min(first, acquired.shape[2] // 2 - 1), max(last, acquired.shape[2] // 2)
            line = (values[:, z, y] * acquired[z, y])[:, first : last + 1]
            readout = acquisition(line, kspace_encode_step_2=z, kspace_encode_step_1=y, **counters)
            readout.center_sample = acquired.shape[2] // 2 - first
            if calibration[z, y].any():
                readout.set_flag(
                    ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING
                    if sampling.mask[z, y].any()
                    else ismrmrd.ACQ_IS_PARALLEL_CALIBRATION
                )
            yield readout


def _noise_scan(scan: Scan) -> list[ismrmrd.Acquisition]:
    """Its sample covariance is just the scan's, so that it adds no error."""
    count = _NOISE_READOUTS * _NOISE_SAMPLES
    drawn = complex_normal(np.random.default_rng(scan.seed), count, len(scan.maps))
    noise = np.linalg.cholesky(scan.covariance) @ np.linalg.qr(drawn)[0].T * np.sqrt(count - 1)
    readouts = [acquisition(part) for part in np.split(noise, _NOISE_READOUTS, axis=1)]
    for readout in readouts:
        readout.set_flag(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
    return readouts
