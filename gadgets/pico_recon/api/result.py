"""What `reconstruct` returns."""

from __future__ import annotations  # `help` then shows the types by their names

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.arrays import Array, Shape
from ..base.lazy import lazy_property
from ..base.notices import codes, distinct, texts
from ..formats.output import G_FACTOR, IMAGE, NOISE, RESPONSE, SNR
from ..pipeline.figures import object_mask
from ..recon.results import in_noise_units
from ..variance.regions import Region
from .saving import Details, save

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A map is None only if the caller asks for no maps. With `Any` in place of `None`, a type checker
# does not make every other caller test for it.
Map = Array | Any


@dataclass(frozen=True, repr=False)
class Result:
    """An image and its maps, each ([z,] y, x). If `noise_map.estimator` is `none`, maps are None.

    With a basis, or arrays of simultaneous slices, the image and its maps have frames first.
    `regions`, `cnr` and `plot` are then those of the first frame.

    Attributes:
        image: Complex. In a prediction without an image it is None, as `snr` is.
        g: The g-factor.
        snr: abs(image) / noise.
        noise: The standard deviation of a bright voxel over repeated scans, in the image's units.
        estimator, samples, estimated_error: How the maps were found, and their relative error.
        converged: Whether the image's solver did.
        warnings, warning_codes: Texts, and a code for each. Nothing is logged, so read them.
        response: The response map, if `output.response` asks for it.
        regions: For each label, its `mean`, `noise`, `snr` and `voxels`.
        cnr: The contrast-to-noise ratio of two labels, as `cnr[a, b]`.
        basis: (frame, component), such that image = basis @ coefficients. None without one.
        covariance: (component, component, [z,] y, x), E[δx_p conj(δx_q)] of those coefficients,
            or of those slices.
        leakage: The share of signal that comes from the other simultaneous slices. Else None.
    """

    image: Map
    g: Map
    snr: Map
    noise: Map
    estimator: str
    samples: int
    estimated_error: float
    converged: bool
    warnings: tuple[str, ...]
    warning_codes: tuple[str, ...] = ()
    response: Map = None
    regions: dict[int, Region] = field(default_factory=dict)
    cnr: dict[tuple[int, int], float] = field(default_factory=dict)
    basis: Map = None
    covariance: Map = None
    leakage: Map = None
    _details: Details | None = field(default=None, compare=False, kw_only=True)

    @property
    def noise_units(self) -> Map:
        """`image` over `noise`: each of its two parts has a standard deviation of 1."""
        return None if self.snr is None else in_noise_units(self.image, self.noise)

    @property
    def coil_maps(self) -> Map:
        """(coil, [z,] y, x) for the input's channels, as `reconstruct` takes them.

        Two sets come first, as (set, coil, [z,] y, x). None for `grappa` and `rss`.
        """
        return self._coil_maps

    @lazy_property
    def _coil_maps(self) -> Array | None:
        found = self._details.image if self._details else None
        if found is None or found.coils is None:
            return None
        if self._details and found.slices > 1 and self._details.later:
            each = [one.image.coils for one in self._details.each]
            shape = found.image.shape
            return np.concatenate([one.for_channels(found.noise, shape) for one in each if one], 1)
        maps = found.coils.for_channels(found.noise, found.image.shape)
        return maps[..., 0, :, :] if len(self._shape) == 2 + self._has_frames else maps

    @property
    def object(self) -> Map:
        """True in the voxels over which `recon` and `report` take the median g and SNR."""
        if self.noise is None:
            return None
        if self.image is None:
            return self.noise > 0
        if not self._has_frames:
            return object_mask(self.image, self.noise)
        return np.stack(list(map(object_mask, self.image, self.noise)))

    @property
    def acceleration(self) -> float | None:
        """R of Cartesian data, in the first frame. None along a trajectory, where g needs no R."""
        return self._details.image.acceleration if self._details else None

    @property
    def regularisation(self) -> float | None:
        """`recon.lambda` as it was used. 0 for a method that has none."""
        return self._details.image.lambda_ if self._details else None

    def plot(self) -> Figure:
        """Draw the image and its maps in a new pyplot figure. A volume shows its central slice."""
        from matplotlib import pyplot

        return self._drawn(pyplot.figure())

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        format: str | None = None,
        overwrite: bool = False,
        patient_details: bool = True,
    ) -> None:
        """Write the image and its maps as `pico-recon recon` does.

        Args:
            path: A file that ends in .h5, .nii or .nii.gz, or a folder for DICOM.
            format: `h5`, `nifti`, `stream` or `dicom`. By the ending if absent.
            overwrite: Whether an earlier output may be replaced. The raw file never is.
            patient_details: Whether DICOM has those of the raw file. No other format ever does.
        """
        save(self, Path(path), format, overwrite, patient_details)

    def __repr__(self) -> str:
        parts = ["×".join(map(str, self._shape))]
        if self._details:
            parts.append(self._details.image.method)
        if self.acceleration:
            parts.append(f"R = {self.acceleration:.3g}")
        if self.regularisation:
            parts.append(f"λ = {self.regularisation:.3g}")
        if self.noise is not None and (inside := self.object).any():
            parts.append(f"median g {np.median(self.g[inside]):.2f}")
            if self.snr is not None:
                parts.append(f"median SNR {np.median(self.snr[inside]):.1f}")
            error = f", error {self.estimated_error:.2%}" if self.samples else ""
            parts[-1] += f" ({self.estimator}{error})"
        if self.warning_codes:
            parts.append(f"warnings: {', '.join(dict.fromkeys(self.warning_codes))}")
        return f"<Result {', '.join(parts)}>"

    def _repr_png_(self) -> bytes:
        from matplotlib.figure import Figure

        from ..analysis.report.figures import png

        return png(self._drawn(Figure()))

    @property
    def _shape(self) -> Shape:
        return np.shape(self.g if self.image is None else self.image)

    @property
    def _has_frames(self) -> bool:
        return self.basis is not None or bool(self._details and self._details.later)

    def _first(self, values: Array) -> Array:
        first: Array = values[0] if self._has_frames else values
        return first

    def _drawn(self, figure: Figure) -> Figure:
        from ..analysis.report.figures import draw_row  # matplotlib is slow to import

        shape = (1, *self._shape[self._has_frames :])[-3:]
        shown = {
            IMAGE: self.image,
            G_FACTOR: self.g,
            RESPONSE: self.response,
            SNR: self.snr,
            NOISE: self.noise,
        }
        volumes = {
            series: self._first(one).reshape(shape)
            for series, one in shown.items()
            if one is not None
        }
        draw_row(figure, volumes, self._details.origin.label.fov if self._details else shape)
        return figure


def result_of(details: Details, shape: Shape) -> Result:
    """`shape` is ([z,] y, x)."""
    image, maps, each = details.image, details.maps, details.each
    warnings = distinct(
        w for one in each for w in one.image.warnings + (one.maps.warnings if one.maps else ())
    )
    has_frames = image.basis is not None or bool(details.later)

    def of_each(values: Callable[[Any], Array]) -> Array:
        stacked = np.stack([values(one).reshape(shape) for one in each])
        return stacked if has_frames else stacked[0]

    covariance = None
    if maps and maps.covariance is not None and has_frames:
        covariance = maps.covariance.reshape(*maps.covariance.shape[:2], *shape)
    leakage: Map = maps.leakage if maps else None
    if leakage is not None and has_frames:
        leakage = np.array([one.maps.leakage for one in each if one.maps])
    regions = maps.regions if maps else None
    cnr = regions.cnr if regions else {}
    return Result(
        image=of_each(lambda one: one.image.image),
        g=of_each(lambda one: one.maps.g) if maps else None,
        snr=of_each(lambda one: one.maps.snr) if maps else None,
        noise=of_each(lambda one: one.maps.noise) if maps else None,
        estimator=maps.estimator if maps else "none",
        samples=maps.samples if maps else 0,
        estimated_error=maps.error if maps else 0.0,
        converged=image.converged,
        warnings=texts(warnings),
        warning_codes=codes(warnings),
        response=maps.response.values.reshape(shape).copy() if maps and maps.response else None,
        regions=regions.by_label if regions else {},
        cnr=cnr | {(second, first): value for (first, second), value in cnr.items()},
        basis=None if image.basis is None else image.basis.copy(),
        covariance=covariance,
        leakage=leakage,
        _details=details,
    )
