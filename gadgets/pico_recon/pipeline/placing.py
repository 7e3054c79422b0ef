"""A frame gets its place in the patient, the arrays for that place, and its label."""

from ..encoding.frame import Frame
from ..formats.labels import Labels
from ..formats.output import FrameLabel
from ..formats.readers import CoilMaps
from ..scan.field_map.slabs import Grid
from ..scan.header import Header, Limit
from ..scan.placement import Placement
from ..scan.readout import FrameKey
from .coil_maps import FrameCoilMaps
from .field_maps import FieldMaps
from .labels import FrameLabels
from .numbering import Numbering
from .preparation import Prepared


class Placing:
    """For the frames of one scan, in their order."""

    def __init__(
        self,
        header: Header,
        field_maps: FieldMaps,
        coil_maps: CoilMaps | None,
        labels: Labels | None,
    ) -> None:
        self._vendor, self._field_maps = header.vendor, field_maps
        self._coil_maps = FrameCoilMaps(coil_maps)
        self._labels = None if labels is None else FrameLabels(labels)
        self._numbering = Numbering(header)

    def placed(
        self, one: Prepared, key: FrameKey, slices: Limit | None
    ) -> tuple[FrameLabel, Frame]:
        """`slices` are those of the whole scan."""
        frame, placement = one.frame, Placement.of(one.stamp, self._vendor)
        grid = Grid(placement, frame.kspace.sampling.shape, one.geometry.voxel)
        frame = self._coil_maps.attached(self._field_maps.attached(frame, grid), grid)
        if self._labels is not None:
            frame = self._labels.attached(frame, grid, slices)
        label = FrameLabel(
            key=key,
            number=self._numbering.number(key, slices),
            series_offset=self._numbering.series_offset(frame.image_shape),
            fov=one.geometry.image.fov,
            placement=placement,
            stamp=one.stamp,
            is_reversed=one.is_reversed,
            delay=one.delay,
        )
        return label, frame
