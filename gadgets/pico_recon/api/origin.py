"""Where a result comes from, which its files must say."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..base.arrays import Shape
from ..base.notices import Code, Notice, Notices
from ..formats.array_scan import nominal_document
from ..formats.mrd.header import parse_header
from ..formats.output import FrameLabel
from ..formats.patient_details import without_patient_details
from ..scan.header import Header, overruled
from ..scan.placement import Placement
from ..scan.readout import FrameKey, Stamp
from ..settings import Settings

_NO_GEOMETRY = Notice(
    Code.GEOMETRY_UNKNOWN,
    "arrays do not say where the scan lies in the patient, so the output's position, directions "
    "and voxel size are nominal",
)


class Document:
    """A scan's whole ISMRMRD header, for the writers. No repr or pickle has its patient details."""

    def __init__(self, xml: bytes) -> None:
        self.xml = xml

    def __reduce__(self) -> tuple[Any, ...]:
        return Document, (without_patient_details(self.xml),)


@dataclass(frozen=True)
class Origin:
    label: FrameLabel
    header: Header
    document: Document
    settings: Settings
    files: tuple[Path, ...] = ()  # which are never replaced
    warnings: Notices = ()  # that concern only its files

    def as_contrast(self, number: int) -> "Origin":
        key = self.label.key._replace(contrast=number)
        return replace(self, label=replace(self.label, key=key, number=number + 1))

    def as_slice(self, number: int) -> "Origin":
        stamp = Stamp(position=(0.0, 0.0, number * self.label.fov[0]))
        key, placement = (
            self.label.key._replace(slice=number),
            Placement.of(stamp, self.header.vendor),
        )
        label = replace(self.label, key=key, number=number + 1, placement=placement, stamp=stamp)
        return replace(self, label=label)

    @classmethod
    def of_arrays(cls, shape: Shape, settings: Settings, is_cartesian: bool = True) -> "Origin":
        """Axial, with voxels of 1 mm. `shape` is (z, y, x)."""
        xml = nominal_document(shape, {}, is_cartesian)
        header = overruled(parse_header(xml), settings.input)
        key, placement = FrameKey(0, 0, 0, 0, 0), Placement.of(Stamp(), header.vendor)
        label = FrameLabel(key, 1, 0, tuple(map(float, shape)), placement, Stamp())
        return cls(label, header, Document(xml), settings, warnings=(_NO_GEOMETRY,))
