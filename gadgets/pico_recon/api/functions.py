"""`read` and `reconstruct`."""

from __future__ import annotations  # `help` then shows ArrayLike by its name

import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from numpy.typing import ArrayLike

from ..base.errors import InputError
from ..formats.arrays.reader import with_sets_joined
from ..pipeline.inputs import Inputs, load_basis, load_coil_maps, load_labels
from ..recon.reconstructor import Reconstructor
from ..settings import Settings
from .arrays import as_array, frame_of
from .history import image_in_scan
from .options import PathLike, as_path, chosen_settings, file_or_copy
from .request import Request
from .result import Result
from .results_of_frames import finished, nominal_origins
from .slices import frame_of_slices
from .source import FileFrame, frames_of
from .subspace import frame_in_subspace


def read(
    path: PathLike,
    *,
    noise: PathLike | None = None,
    coil_maps: PathLike | ArrayLike | None = None,
    field_map: PathLike | ArrayLike | None = None,
    regions: PathLike | ArrayLike | None = None,
    measurement: int | None = None,
    trajectory: PathLike | None = None,
    sequence: PathLike | None = None,
    basis: PathLike | ArrayLike | None = None,
    method: str | Callable[[Any, Any], Any] | None = None,
    preset: str | None = None,
    config: PathLike | None = None,
    settings: Mapping[str, object] | None = None,
) -> Iterator[FileFrame]:
    """The frames of a raw file, one at a time. `reconstruct(frame)` gives what `recon` writes.

    Each has `kspace`, `mask`, `trajectory`, `noise_covariance` and `counters`; see `help(frame)`.
    A frame that cannot be read is given too, with its `error`. A file that breaks off gives its
    whole frames, and then a UserWarning. The keywords are the options of `pico-recon recon`.

    Args:
        path: An ISMRMRD file or stream, or a Siemens, fastMRI or BART file.
        noise: The file of a separate noise scan.
        coil_maps: A file or an array (coil, [z,] y, x). In a 2D scan, z counts the slices.
        field_map: A file or an array ([z,] y, x) in Hz, or a raw dual-echo scan.
        regions: A file or an array ([z,] y, x) of integer labels, and 0 outside every region.
        measurement: Of a Siemens file, counted from 1. The last if absent.
        trajectory: The file of a BART file's trajectory.
        sequence: The `.seq` file of a Pulseq scan. One beside the scan is found by its hash.
        basis: (frame, component), or its file. The frames that it spans then come as one.
        method: As in `reconstruct`.
        preset: The name of a preset.
        config: A YAML file of settings, which override the preset's.
        settings: Nested or with dotted keys, such as {"input.vendor": "siemens"}. These win.

    Raises:
        InputError: For a file or settings that cannot be used.
    """
    inputs = Inputs.load(
        *chosen_settings(Settings(), preset, config, settings, method),
        noise=None if noise is None else as_path(noise, "noise"),
        coil_maps=None if coil_maps is None else file_or_copy(coil_maps),
        field_map=None if field_map is None else file_or_copy(field_map),
        regions=None if regions is None else file_or_copy(regions),
        measurement=measurement,
        trajectory=None if trajectory is None else as_path(trajectory, "trajectory"),
        sequence=None if sequence is None else as_path(sequence, "sequence"),
        basis=None if basis is None else file_or_copy(basis),
    )
    return frames_of(as_path(path, "path"), inputs)


def reconstruct(
    kspace: ArrayLike | FileFrame,
    coil_maps: ArrayLike | None = None,
    *,
    mask: ArrayLike | None = None,
    trajectory: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    shape: tuple[int, ...] | None = None,
    noise_covariance: ArrayLike | None = None,
    field_map: ArrayLike | None = None,
    sample_times: ArrayLike | None = None,
    regions: ArrayLike | None = None,
    basis: ArrayLike | None = None,
    method: str | Callable[[Any, Any], Any] | None = None,
    preset: str | None = None,
    settings: Mapping[str, object] | None = None,
) -> Result:
    """Reconstruct one frame, with its g-factor, SNR and noise maps.

    A frame from `read` gives the numbers of `pico-recon recon`, in any order. It takes only
    `coil_maps`, `regions`, `method`, `preset` and `settings`, which override those of `read`.

    Args:
        kspace: A frame from `read`; or Cartesian, (coil, [z,] y, x), centred at n // 2 and zero
            where not sampled; or (coil, ..., sample) with a `trajectory`.
        coil_maps: (coil, [z,] y, x), before whitening. Estimated from `kspace` if absent. With
            `coils.sets` at 2, (set, coil, [z,] y, x). With `multiband.factor`, (coil, slice, y, x),
            and the result has those slices first.
        mask: The Cartesian samples to use, broadcast to ([z,] y, x). The others still serve
            the coil maps.
        trajectory: (..., sample, 2 or 3): kx, ky[, kz] in cycles per voxel, within ±0.5.
        weights: Density weights (..., sample), of any scale. Computed if absent.
        shape: ([z,] y, x) of the image, for a trajectory without coil maps.
        noise_covariance: E[n nᴴ] of one k-space sample: (coil, coil), or one variance for white
            noise. Estimated from `kspace`, with a warning, if absent. Like a noise scan, it is
            compared with the noise in `kspace`, which may overrule its level, with a warning;
            `input.check_noise` turns that off.
        field_map: ([z,] y, x) in Hz. The signal is then exp(-2πi (k·r + f t)).
        sample_times: t in seconds, which a `field_map` needs. They are broadcast to the shape of
            one coil's `kspace`: (sample,) serves a spiral, and (y, 1) EPI.
        regions: Integer labels ([z,] y, x), and 0 outside every region.
        basis: (frame, component), real or complex: the frames are solved for together, in its
            span. `kspace` and the result then have frames first, and so may `mask`, `trajectory`
            and `weights`.
        method: Your own function of (kspace, encoding), which returns an image ([z,] y, x) such
            that `encoding.forward(image)` fits `kspace`; or a value of `recon.method`. If your
            function fails only for the maps, they are None, with a UserWarning.
        preset: The name of a preset, which `settings` override.
        settings: Nested or with dotted keys, such as {"recon.lambda": 0.01}.

    Raises:
        InputError: For data or settings that cannot be used.
    """
    if isinstance(kspace, str | os.PathLike):
        raise InputError(
            "reconstruct takes arrays or a frame. For a file, use read: "
            f"for frame in pico_recon.read({os.fspath(kspace)!r}): pico_recon.reconstruct(frame)"
        )
    arrays: dict[str, Any] = {
        "mask": mask,
        "trajectory": trajectory,
        "weights": weights,
        "shape": shape,
        "noise_covariance": noise_covariance,
        "field_map": field_map,
        "sample_times": sample_times,
    }
    if not isinstance(kspace, FileFrame):
        chosen, own = chosen_settings(Settings(), preset, None, settings, method)
        maps = None if coil_maps is None else as_array(coil_maps)
        if maps is not None:
            maps = maps.reshape(with_sets_joined(maps.shape, chosen.coils.sets))
        if (chosen.multiband.factor or 1) > 1:
            frame, shape = frame_of_slices(kspace, maps, basis, chosen, regions, arrays)
        elif basis is None:
            frame, shape = frame_of(kspace, maps, chosen, regions=regions, **arrays)
        else:
            matrix = load_basis(file_or_copy(basis))
            frame, shape = frame_in_subspace(kspace, maps, matrix, chosen, regions, arrays)
        made = Reconstructor(chosen, maps, own).images(frame)
        return finished(made, shape, nominal_origins(frame, chosen, len(made)))
    if basis is not None:
        raise InputError("a basis spans several frames, so give it to read")
    if given := [name for name, value in arrays.items() if value is not None]:
        raise InputError(
            f"a frame takes no {given[0]} here; give a noise scan, a field map or a trajectory to "
            "read, or else reconstruct frame.kspace with your own arrays"
        )
    chosen, own = chosen_settings(kspace._source.inputs.settings, preset, None, settings, method)
    request = Request.of(
        kspace,
        chosen,
        own,
        None if coil_maps is None else load_coil_maps(file_or_copy(coil_maps), chosen.coils.sets),
        None if regions is None else load_labels(file_or_copy(regions)),
    )
    made = image_in_scan(kspace, request)
    shape = made[0][0].image.shape[-len(kspace.shape) :]
    return finished(made, shape, kspace._source.origins_of(kspace, request.settings))
