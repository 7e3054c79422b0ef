"""What the user gives beside a raw file, to the command or to `pico_recon.read`."""

from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from ..base.arrays import Array
from ..base.errors import InputError
from ..encoding.frame import checked_field_map, checked_labels
from ..encoding.subspace import checked_basis
from ..formats.arrays.basis import read_basis
from ..formats.arrays.on_grid import GridArray
from ..formats.arrays.reader import with_sets_joined
from ..formats.input_file import ReadOptions
from ..formats.labels import Labels, read_labels
from ..formats.readers import CoilMaps, read_coil_maps, read_field_map, read_noise
from ..recon.own.method import OwnMethod
from ..scan.scan import Scan
from ..scan.whitening.noise_scan import NoiseScan
from ..settings import Settings
from .field_maps import FieldMap
from .run import Pipeline

Self = TypeVar("Self", bound="Inputs")


@dataclass(frozen=True)
class Inputs:
    settings: Settings
    noise: NoiseScan | None = None
    coil_maps: CoilMaps | None = None
    field_map: FieldMap | None = None
    options: ReadOptions | None = None
    labels: Labels | None = None
    own_method: OwnMethod | None = None
    basis: Array | None = None

    @classmethod
    def load(
        cls: type[Self],
        settings: Settings,
        own_method: OwnMethod | None,
        *,
        noise: Path | None,
        coil_maps: Path | Array | None,
        field_map: Path | Array | None,
        regions: Path | Array | None,
        measurement: int | None,
        trajectory: Path | None,
        basis: Path | Array | None,
        sequence: Path | None = None,
    ) -> Self:
        maps = None if coil_maps is None else load_coil_maps(coil_maps, settings.coils.sets)
        map_shape = None if maps is None else (1, *maps.shape[1:])[-3:]
        return cls(
            settings,
            None if noise is None else read_noise(noise),
            maps,
            None if field_map is None else _load_field_map(field_map, settings),
            ReadOptions(measurement, trajectory, map_shape, sequence=sequence),
            None if regions is None else load_labels(regions),
            own_method,
            None if basis is None else load_basis(basis),
        )

    def pipeline(self, scan: Scan) -> Pipeline:
        return Pipeline(
            scan,
            self.settings,
            self.noise,
            self.coil_maps,
            field_map=self.field_map,
            labels=self.labels,
            own_method=self.own_method,
            basis=self.basis,
        )


def load_coil_maps(given: Path | Array, sets: int) -> CoilMaps:
    if isinstance(given, Path):
        return read_coil_maps(given, sets)
    given = given.reshape(with_sets_joined(given.shape, sets))
    if given.ndim not in (3, 4) or given.dtype.kind not in "iufc":
        raise InputError(
            f"coil_maps must be numbers (coil, [z,] y, x), not {given.dtype} {given.shape}"
        )
    return given


def load_basis(given: Path | Array) -> Array:
    return checked_basis(read_basis(given) if isinstance(given, Path) else given)


def load_labels(given: Path | Array) -> Labels:
    if isinstance(given, Path):
        return read_labels(given)
    return GridArray(checked_labels(_on_grid(given, "regions")))


def _load_field_map(given: Path | Array, settings: Settings) -> FieldMap:
    if isinstance(given, Path):
        return read_field_map(given, settings)
    return GridArray(checked_field_map(_on_grid(given, "field_map"), given.shape))


def _on_grid(values: Array, name: str) -> Array:
    if values.ndim not in (2, 3):
        raise InputError(f"{name} must be ([z,] y, x), not {values.shape}")
    return values
