"""Split slice-GRAPPA as one linear operator, with its exact covariance.

    x[p] = Σ_c u[c, p] · Fᴴ(conj(phase[p]) · b[c])
    C[p, q] = Σ_c u[c, p] conj(u[c, q]) · Σ_j variance[j] conj(phase[p, j]) phase[q, j] / voxels

u holds the kernel and the combination of the coils, which are fixed in the maps, as for GRAPPA.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..base import pacing
from ..base.arrays import Array, summed_power
from ..base.compute import Compute
from ..base.errors import InputError
from ..calibration.coils import (
    centres_of,
    compressed,
    compression_for,
    given_coils,
)
from ..calibration.combination import walsh_maps
from ..calibration.phase import coil_signals
from ..calibration.single_band import single_band_blocks
from ..calibration.slice_kernel import slice_kernels, unmixing
from ..calibration.slice_shift import FoldedVoxels
from ..encoding.cartesian import CartesianSampling
from ..encoding.frame import Frame
from ..encoding.skipped_lines import skipped_lines
from ..encoding.slices import Caipi, on_a_plane
from ..settings import Settings
from ..variance.components import packed
from ..variance.interface import Propagation
from .cache import Cache, Entry
from .direct_noise import combined_domain, direct_noise
from .grappa_check import grappa_warnings
from .interface import Reconstructed, SharedVariance
from .leakage import leakage, single_band_samples
from .mixes import of_basis

_DIGITS = 9  # to which two shifts agree if they differ only by rounding


@dataclass(frozen=True)
class _Operator:
    """A `DirectOperator`, with images (slice, z, y, x). It works on the device of its tensors."""

    sampling: CartesianSampling
    unmixing: Tensor  # u, (coil, slice, z, y, x)
    phases: Tensor  # (slice, sample), and 0 for the lines beside the lattice
    alike: tuple[int, ...]  # for each slice, the first with the same phases

    def image(self, data: Tensor) -> Tensor:
        data = data.to(self.phases)
        # A shift of 1/N gives only N different folded images.
        folded = {n: self.sampling.adjoint(data * self.phases[n].conj()) for n in set(self.alike)}
        pairs = zip(self.unmixing.unbind(1), self.alike, strict=True)
        return torch.stack([(u * folded[n]).sum(0) for u, n in pairs])

    def adjoint(self, image: Tensor) -> Tensor:
        parts = zip(self.unmixing.unbind(1), self.phases, image, strict=True)
        return torch.stack([self.sampling.forward(u.conj() * x) * f for u, f, x in parts]).sum(0)

    def variance(self) -> Tensor:
        variance = torch.from_numpy(self.sampling.variance).to(self.phases)
        shared = (self.phases.conj() * variance) @ self.phases.T / math.prod(self.sampling.shape)
        gains = torch.einsum("cp...,cq...->pq...", self.unmixing, self.unmixing.conj())
        return packed(gains * shared[..., None, None, None])

    def on(self, compute: Compute) -> "_Operator":
        unmixing, phases = self.unmixing.to(compute.device), self.phases.to(compute.device)
        return dataclasses.replace(self, unmixing=unmixing, phases=phases)


@dataclass(frozen=True)
class _Calibrated:
    """On the host."""

    compression: Tensor | None
    maps: Tensor  # (coil, slice, z, y, x), which combine the coil images
    unit: float

    @property
    def nbytes(self) -> int:
        return self.maps.nbytes


@dataclass(frozen=True)
class _Model:
    operator: _Operator  # on the host
    gain: Tensor  # (slice, z, y, x): the summed power of the weights that combine the coils
    leakage: Array
    holes: int
    shared: SharedVariance

    @property
    def nbytes(self) -> int:
        return self.operator.unmixing.nbytes

    def propagation(self, compute: Compute, deadline: float) -> Propagation:
        operator = self.operator.on(compute)
        domain = combined_domain(operator.sampling, len(operator.unmixing), self.gain, compute)
        return dataclasses.replace(direct_noise(operator, domain), leakage=lambda: self.leakage)


@dataclass(frozen=True)
class SliceGrappa:
    """`given` coil maps only combine the coil images."""

    settings: Settings
    given: Array | None
    cache: Cache
    lambda_: float

    def reconstruct(self, frame: Frame, compute: Compute) -> Reconstructed:
        basis, sampling = frame.basis, frame.kspace.sampling
        if not isinstance(basis, Caipi):
            raise InputError("slice-GRAPPA needs a CAIPI shift; for partitions, use sense")
        series, version = frame.calibration_id
        slot = (series, "slice-grappa", frame.slice)
        key = (version, sampling.shape, tuple(one.calibration_view for one in frame.slices))
        entry: Entry[_Calibrated, _Model] | None = self.cache.take(slot, key)
        entry = entry or Entry(key, self._calibrate(frame, compute))
        calibrated = entry.calibration
        model = entry.model(
            (sampling.identity, basis.shifts, self.settings),
            lambda: self._model(frame, basis, calibrated, compute),
        )
        self.cache.put(slot, entry, compute.memory)

        pacing.show("image")
        data = compressed(calibrated.compression, frame.kspace.data)
        images = model.operator.on(compute).image(data).cpu()
        if not torch.isfinite(images).all():
            raise ArithmeticError("the image is not finite")
        folded = FoldedVoxels(dataclasses.replace(frame.kspace, data=data), frame.variance)
        unexplained = folded.unexplained(calibrated.maps, basis.shifts)
        return Reconstructed(
            images,
            model.propagation,
            model.shared,
            has_closed_form=True,
            unit=calibrated.unit,
            lambda_=self.lambda_,
            unexplained=unexplained,
            warnings=grappa_warnings(model.holes, unexplained),
            mixes=of_basis(basis, calibrated.maps),
        )

    def _calibrate(self, frame: Frame, compute: Compute) -> _Calibrated:
        pacing.show("coil maps")
        settings, shape = self.settings.coils, frame.kspace.sampling.shape
        compression = compression_for(frame, settings.virtual)
        if self.given is not None:
            coils = given_coils(self.given, frame, compression)
            return _Calibrated(compression, coils.maps, coils.unit)
        blocks, _ = single_band_blocks(frame, compression)
        maps = [walsh_maps(block.to(compute.device), shape, compute).cpu() for block in blocks]
        transform = compressed(compression, frame.whitening)
        for own, one in zip(maps, frame.each_slice(), strict=True):
            centres = centres_of(one, None, settings.calibration_size, compute)
            self.cache.phase_of(one).turn(own, transform, coil_signals(centres, one, compute))
        return _Calibrated(compression, torch.stack(maps, 1), 1.0)

    def _model(
        self, frame: Frame, basis: Caipi, calibrated: _Calibrated, compute: Compute
    ) -> _Model:
        sampling = on_a_plane(frame.kspace.sampling)
        lines = skipped_lines(sampling)
        spacing = int(np.diff(np.flatnonzero(lines.lattice[0])).min(initial=sampling.shape[1]))
        blocks, _ = single_band_blocks(frame, calibrated.compression)
        kernels = slice_kernels(blocks, basis.shifts, spacing, self.lambda_, compute)
        sensitivity = summed_power(calibrated.maps)
        gain = torch.where(sensitivity > 0, 1 / sensitivity, 0)
        _, rows, _ = np.nonzero(np.broadcast_to(sampling.mask, sampling.shape))
        phases = torch.from_numpy(basis.values * lines.lattice[0, rows])
        weights = unmixing(kernels, calibrated.maps.conj() * gain).cpu()
        turns = [round(shift % 1, _DIGITS) for shift in basis.shifts]
        operator = _Operator(sampling, weights, phases, tuple(map(turns.index, turns)))
        shares = leakage(
            lambda batch: torch.stack([operator.image(data) for data in batch]),
            single_band_samples(frame, calibrated.compression),
        )
        return _Model(operator, gain, shares, lines.holes, SharedVariance(weights.nbytes))
