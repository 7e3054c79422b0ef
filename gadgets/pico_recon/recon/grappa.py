"""GRAPPA: missing lines are filled in k-space, and the coil images are then combined linearly.

The kernel and the combination are held fixed in the maps, as coil maps are for SENSE.

A kernel from each repetition's own embedded lines follows their noise: small simulated images then
varied from 3% less to 8% more than their maps. With interleaved sampling, the aliases that are left
change from frame to frame too. Outside the object g is often far below 1, since the kernel was not
fitted to restore signal there.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..base import pacing
from ..base.arrays import Array, summed_power
from ..base.compute import Compute
from ..base.errors import InputError
from ..calibration.centre import cartesian_block
from ..calibration.coils import (
    calibrate,
    centres_of,
    compressed,
    compression_of,
    shared_maps_warnings,
)
from ..calibration.combination import walsh_maps
from ..calibration.grappa_kernel import Kernel, fitted_kernels
from ..calibration.phase import coil_signals
from ..encoding.cartesian import CartesianSampling
from ..encoding.frame import Frame
from ..encoding.skipped_lines import SkippedLines, skipped_lines
from ..settings import Settings
from ..variance.interface import Propagation
from .cache import Cache, Entry
from .direct_noise import combined_domain, direct_noise_and_response
from .grappa_check import calibration_mismatch, grappa_warnings
from .grappa_operator import GrappaOperator, by_columns
from .interface import Reconstructed, SharedVariance
from .slice_grappa import SliceGrappa

_DEFAULT_LAMBDA = 5e-4  # Gadgetron's
# The most calibration samples (z, y, x) that are used. More would cost time and change little.
_LARGEST_BLOCK_2D = (1, 48, 96)
_LARGEST_BLOCK_3D = (24, 24, 32)


@dataclass(frozen=True)
class _Model:
    """GRAPPA for one sampling, on the host."""

    sampling: CartesianSampling
    lines: SkippedLines
    kernels: list[Kernel]
    combination: Tensor
    gain: Tensor
    shared: SharedVariance

    @property
    def nbytes(self) -> int:
        return sum(kernel.nbytes for kernel in self.kernels)

    def operator(self, compute: Compute) -> GrappaOperator:
        return GrappaOperator(self.sampling, self.lines, self.kernels, self.combination, compute)

    def propagation(self, compute: Compute, deadline: float) -> Propagation:
        domain = combined_domain(self.sampling, len(self.combination), self.gain, compute)
        return direct_noise_and_response(
            self.operator(compute), domain, self.sampling.covered_share
        )


@dataclass(frozen=True)
class _Calibrated:
    """What the calibration lines of a slice give, on the host."""

    compression: Tensor | None
    combination: Tensor
    gain: Tensor  # Σ_c |p_c|²
    unit: float

    @classmethod
    def of(cls, compression: Tensor | None, combination: Tensor, unit: float) -> "_Calibrated":
        return cls(compression, by_columns(combination), summed_power(combination), unit)

    @property
    def nbytes(self) -> int:
        return self.combination.nbytes + self.gain.nbytes


class Grappa:
    """A `Reconstruction`. `given` coil maps only combine the coil images."""

    needs_calibration = True
    corrects_off_resonance = False

    def __init__(self, settings: Settings, given: Array | None, cache: Cache) -> None:
        self._settings = settings
        self._given = given
        self._cache = cache
        chosen = settings.recon.lambda_
        self._lambda = _DEFAULT_LAMBDA if chosen is None else chosen

    def reconstruct(self, frame: Frame, compute: Compute) -> Reconstructed:
        if frame.slices:
            split = SliceGrappa(self._settings, self._given, self._cache, self._lambda)
            return split.reconstruct(frame, compute)
        sampling = frame.kspace.sampling
        series, version = frame.calibration_id
        slot = (series, "grappa", frame.slice)
        key = (version, sampling.shape, frame.calibration_view)
        entry: Entry[_Calibrated, _Model] | None = self._cache.take(slot, key)
        # A frame that is its own calibration follows the patient's motion.
        if entry is None or frame.calibration is None:
            skipped_lines(sampling)  # other sampling is refused for that, and not for its centre
            entry = Entry(key, self._calibrate(frame, compute))
        calibrated = entry.calibration
        model = entry.model(
            (sampling.identity, self._settings), lambda: self._model(frame, calibrated, compute)
        )
        self._cache.put(slot, entry, compute.memory)

        pacing.show("image")
        data = compressed(calibrated.compression, frame.kspace.data)
        image = model.operator(compute).image(data).cpu()
        if not torch.isfinite(image).all():
            raise ArithmeticError("the image is not finite")
        unexplained = max((kernel.unexplained for kernel in model.kernels), default=0.0)
        if model.kernels:
            mismatch = calibration_mismatch(data, model.sampling, model.kernels[0], frame.variance)
            unexplained = max(unexplained, mismatch)
        return Reconstructed(
            image,
            model.propagation,
            model.shared,
            has_closed_form=True,
            unit=calibrated.unit,
            lambda_=self._lambda,
            unexplained=unexplained,
            warnings=(
                *shared_maps_warnings(self._given, frame),
                *grappa_warnings(model.lines.holes, unexplained),
            ),
        )

    def _calibrate(self, frame: Frame, compute: Compute) -> _Calibrated:
        pacing.show("coil maps")
        settings, phase = self._settings.coils, self._cache.phase_of(frame)
        compression = compression_of((frame.calibration or frame.kspace).data, settings.virtual)
        transform = compressed(compression, frame.whitening)
        if self._given is None and len(transform) > 1:
            block, _ = _calibration_block(frame, compression)
            shape = frame.kspace.sampling.shape
            maps = walsh_maps(block.to(compute.device), shape, compute).cpu()
            centres = centres_of(frame, None, settings.calibration_size, compute)
            phase.turn(maps, transform, coil_signals(centres, frame, compute))
            return _Calibrated.of(compression, maps.conj_physical_(), 1.0)
        given = calibrate(frame, self._given, settings, self._cache.phase_of, compute)
        sensitivity = summed_power(given.maps)
        weights = given.maps.conj() * torch.where(sensitivity > 0, 1 / sensitivity, 0)
        return _Calibrated.of(compression, weights, given.unit)

    def _model(self, frame: Frame, calibrated: _Calibrated, compute: Compute) -> _Model:
        sampling = frame.kspace.sampling
        lines, kernels = skipped_lines(sampling), []
        assert isinstance(sampling, CartesianSampling)
        if lines.targets.any():
            if len(calibrated.combination) == 1:
                raise InputError("GRAPPA cannot unfold an undersampled scan with one coil")
            block, variance = _calibration_block(frame, calibrated.compression)
            block = block.to(compute.device)
            kernels = fitted_kernels(block, variance, lines, self._lambda, compute)
        shared = SharedVariance(calibrated.combination.nbytes)
        return _Model(sampling, lines, kernels, calibrated.combination, calibrated.gain, shared)


def _calibration_block(frame: Frame, compression: Tensor | None) -> tuple[Tensor, float]:
    """Fully sampled k-space with the frame's axes and spacing, and its noise variance."""
    source, view = frame.calibration or frame.kspace, frame.calibration_view
    largest = _LARGEST_BLOCK_3D if frame.kspace.sampling.shape[0] > 1 else _LARGEST_BLOCK_2D
    block, variance = cartesian_block(source, largest)
    block = compressed(compression, block.flatten(1)).unflatten(1, block.shape[1:])
    return view.with_image_spacing(view.on_image_axes(block)), frame.variance * variance
