"""How near the noise that is estimated from a scan comes to the truth."""

import io
import itertools
from collections.abc import Iterator

import numpy as np

from pico_recon.base.arrays import Array
from pico_recon.encoding.noise import WHITE_VARIANCE, Whitening
from pico_recon.formats.mrd.header import parse_header
from pico_recon.formats.mrd.messages import Source
from pico_recon.formats.mrd.wire import Stream
from pico_recon.pipeline.run import Pipeline
from pico_recon.scan.scan import Scan
from pico_recon.settings import Settings
from pico_recon.simulate.kspace import along, on_grid, radial, spiral
from pico_recon.simulate.objects import channel_covariance, loop_coils, texture, textured_phantom
from pico_recon.simulate.scans import RawScan, cartesian_scan, trajectory_scan

from .speed import Bench, Row

_ARRAYS = ((48, 1), (160, 1), (48, 4), (160, 4), (80, 12), (160, 24))  # matrix, coils
_LEVELS = (0.02, 0.004, 0.0008)  # an SNR of about 20, 100 and 500


def _cartesian(images: Array, oversampling: int) -> RawScan:
    coils, size, _ = images.shape
    kspace = on_grid(images, (size, oversampling * size))
    return cartesian_scan(kspace, None, 16, (size, size), (1, 1 + (coils > 1)))


def _along(images: Array, trajectory: Array) -> RawScan:
    return trajectory_scan(along(trajectory, images), trajectory, images.shape[1:])


_SAMPLINGS = {
    "Cartesian, oversampled": lambda x, _: _cartesian(x, 2),
    "Cartesian, not oversampled": lambda x, _: _cartesian(x, 1),
    "Radial, oversampled": lambda x, n: _along(x, radial(n, 2 * n)),
    "Spiral, oversampled": lambda x, n: _along(x, spiral(n, 12, n * n // 5)),
    "Spiral, not oversampled": lambda x, n: _along(x, spiral(n, 12, n * n // 9)),
}


def noise_estimate(_: Bench) -> Iterator[Row]:
    objects = {"a head": textured_phantom, "a filled view": texture}
    for (name, sample), (kind, make) in itertools.product(_SAMPLINGS.items(), objects.items()):
        errors, silent, doubted = [], 0, 0
        for seed, ((size, coils), level) in enumerate(itertools.product(_ARRAYS, _LEVELS), 1):
            images = make((size, size)) * loop_coils(coils, (size, size))
            covariance = channel_covariance(coils, level, seed)
            scan = sample(images, size).with_noise(covariance, seed)
            estimated = _whitening(RawScan(scan.header, scan.imaging))
            errors.append(abs(_snr_ratio(estimated, covariance, images) - 1))
            silent += errors[-1] > 0.25 and "too low" not in _warned(estimated)
            doubted += "noise level of" in _warned(_whitening(scan))
        within = f"{sum(error <= 0.25 for error in errors)} of {len(errors)} within 25%"
        ours = f"{within}, median error {np.median(errors):.1%}"
        others = f"{silent} misses not flagged; {doubted} right noise scans doubted"
        yield Row(f"SNR without a noise scan: {name}, {kind}", ours, others)


def _whitening(scan: RawScan) -> Whitening:
    stream = Stream(Source(io.BytesIO(scan.stream()).read))
    source = Scan(parse_header(stream.opening().header), stream.readouts())
    return Pipeline(source, Settings()).frames.prepare_one(0)[0].noise


def _warned(whitening: Whitening) -> str:
    return " ".join(warning.text for warning in whitening.warnings)


def _snr_ratio(whitening: Whitening, covariance: Array, images: Array) -> float:
    """Reported over true SNR of the combined coils, as the median over the object."""
    signal = whitening.matrix @ images[:, images.any(axis=0)]
    weights = whitening.matrix.conj().T @ signal
    true = np.einsum("cv,cv->v", weights.conj(), covariance @ weights).real
    return float(np.median(np.sqrt(true / (WHITE_VARIANCE * (np.abs(signal) ** 2).sum(0)))))
