"""A scan that has not been run, as the frame that its noise-free signal would make."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..base.arrays import Array, Shape, centred_range
from ..base.compute import select
from ..base.errors import InputError
from ..encoding.frame import Frame, check_size
from ..encoding.interface import KSpace
from ..encoding.noise import WHITE_VARIANCE, Whitening
from ..encoding.off_resonance import OffResonance, encoding_for
from ..encoding.slices import caipi
from ..encoding.subspace import pooled
from ..encoding.synthetic import noise_free, with_noise
from ..settings import Settings
from .arrays import along_trajectory, as_array, broadcast, checked_times, on_grid


@dataclass(frozen=True)
class Acquisition:
    """The user's arrays that say where and when the samples of one frame are taken."""

    shape: Shape  # ([z,] y, x)
    mask: ArrayLike | None = None
    trajectory: ArrayLike | None = None
    weights: ArrayLike | None = None
    sample_times: ArrayLike | None = None

    def empty_kspace(self, coils: int) -> KSpace:
        """Its data are only a placeholder."""
        check_size((1, *self.shape)[-3:], coils, cartesian=self.trajectory is None)
        if self.trajectory is None:
            if self.weights is not None:
                raise InputError("weights go with a trajectory")
            everywhere = np.ones((1, *self.shape), np.complex64)
            return on_grid(everywhere, self.mask, self._times(self.shape))[0]
        if self.mask is not None:
            raise InputError("give a mask or a trajectory, and not both")
        k = as_array(self.trajectory)
        if k.ndim < 2 or not k.size or k.dtype.kind not in "fiu":
            raise InputError(f"trajectory must be real (..., sample, {len(self.shape)})")
        everywhere = np.ones((1, *k.shape[:-1]), np.complex64)
        return along_trajectory(everywhere, k, self.weights, self.shape, self._times(k.shape[:-1]))

    def by_frame(self, count: int) -> list["Acquisition"]:
        """An array that does not have `count` frames first serves them all."""
        layout = self.shape
        if self.trajectory is not None:
            layout = as_array(self.trajectory).shape[:-1]
            layout = layout[1:] if len(layout) > 1 and layout[0] == count else layout

        def each(name: str, *last: int) -> list[Array | None]:
            values = broadcast(name, getattr(self, name), (count, *layout, *last))
            return [None] * count if values is None else list(values)

        arrays = each("mask"), each("trajectory", len(self.shape)), each("weights")
        return [Acquisition(self.shape, *frame) for frame in zip(*arrays, strict=True)]

    def _times(self, layout: Shape) -> Array | None:
        given = self.sample_times
        return None if given is None else checked_times(as_array(given), layout)


@dataclass(frozen=True)
class PlannedScan:
    """`maps` are (coil, set or slice, z, y, x), and `images` (frame or set or slice, z, y, x)."""

    acquisition: Acquisition
    maps: Tensor
    images: Tensor
    noise: Whitening
    settings: Settings

    def frame(self, field_map: Array | None) -> Frame:
        kspace = self.acquisition.empty_kspace(len(self.maps))
        coil_images = (self.maps * self.images).sum(1)
        if field_map is None or kspace.times is None:
            data = noise_free(kspace.sampling, coil_images)
        else:
            field = OffResonance(field_map, kspace.times, self.settings.field_map.accuracy)
            encoding = encoding_for(self.maps[:, :1], kspace.sampling, field, select("cpu"))
            data = encoding.forward(self.images[:1])
        return replace(self._frame(replace(kspace, data=data), coil_images), field_map=field_map)

    def frame_in_subspace(self, basis: Array) -> Frame:
        frames = []
        for acquisition, image in zip(
            self.acquisition.by_frame(len(basis)), self.images, strict=True
        ):
            kspace = acquisition.empty_kspace(len(self.maps))
            frames.append(
                replace(kspace, data=noise_free(kspace.sampling, self.maps[:, 0] * image))
            )
        samples, seen = pooled(frames, [1.0] * len(frames), basis)
        return Frame(samples, samples.sampling.shape, self.noise, basis=seen)

    def frames_of_slices(self) -> list[Frame]:
        """Each holds the samples of them all, and their CAIPI shifts."""
        kspace = self.acquisition.empty_kspace(len(self.maps))
        step = self.settings.multiband.shift or 0
        basis = caipi(kspace.sampling, [n * step for n in range(len(self.images))])
        each = (self.maps * self.images).unbind(1)
        alone = torch.stack([noise_free(kspace.sampling, coil_images) for coil_images in each], 1)
        kspace = replace(kspace, data=(alone * torch.from_numpy(basis.values)).sum(1))
        return [
            replace(self._frame(kspace, coil_images), slice=n, basis=basis)
            for n, coil_images in enumerate(each)
        ]

    def _frame(self, kspace: KSpace, coil_images: Tensor) -> Frame:
        lines = self._calibration(coil_images) if self.settings.recon.method == "grappa" else None
        return Frame(kspace, kspace.sampling.shape, self.noise, calibration=lines)

    def _calibration(self, coil_images: Tensor) -> KSpace:
        """Central lines, with noise: it regularises GRAPPA's kernel, and so changes the maps."""
        size, shape = self.settings.coils.calibration_size, self.acquisition.shape
        central = [np.abs(centred_range(n) + 0.5) < size / 2 for n in shape[:-1]]
        mask = central[0] if len(central) == 1 else np.outer(*central)
        kspace = Acquisition(shape, mask[..., None]).empty_kspace(len(coil_images))
        signal, seed = noise_free(kspace.sampling, coil_images), self.settings.seed
        return replace(kspace, data=with_noise(signal, self.noise, WHITE_VARIANCE, seed))
