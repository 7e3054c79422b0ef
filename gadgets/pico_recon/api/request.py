"""The options of `reconstruct`, put on a frame as if `read` had been given them."""

from dataclasses import dataclass, replace

from ..base.errors import InputError
from ..base.notices import Code
from ..encoding.frame import Frame, simultaneous
from ..encoding.view import View
from ..formats.labels import Labels
from ..formats.output import FrameLabel
from ..formats.readers import CoilMaps
from ..pipeline.coil_maps import FrameCoilMaps, values_of
from ..pipeline.labels import FrameLabels
from ..pipeline.places import grid_of
from ..recon.cache import Cache
from ..recon.own.method import OwnMethod
from ..recon.reconstructor import Reconstructor
from ..settings import Settings
from .source import FileFrame, Source, prepared

_OF_READING = ("recon.use_calibration_lines", "multiband.factor")


def _acts_while_reading(key: str) -> bool:
    is_of_reading = key.startswith(("input.", "field_map.")) or key in _OF_READING
    return is_of_reading and key != "field_map.accuracy"


@dataclass(frozen=True)
class Request:
    settings: Settings
    own_method: OwnMethod | None
    coil_maps: CoilMaps | None
    has_new_maps: bool  # they are not those of `read`
    new_labels: Labels | None
    needs_calibration: bool

    @classmethod
    def of(
        cls,
        frame: FileFrame,
        settings: Settings,
        own_method: OwnMethod | None,
        coil_maps: CoilMaps | None,
        labels: Labels | None,
    ) -> "Request":
        """It refuses what comes too late for a frame that has been read."""
        source = frame._source
        before = source.inputs.settings.flat()
        for key, value in settings.flat().items():
            if value != before[key] and _acts_while_reading(key):
                raise InputError(f"{key} acts while the file is read, so give it to read")
        if settings.recon.method == source.inputs.settings.recon.method:
            own_method = own_method or source.inputs.own_method
        maps = source.inputs.coil_maps if coil_maps is None else coil_maps
        calibrates = Reconstructor(settings, values_of(maps), own_method).needs_calibration
        if calibrates and not source.has_calibration:
            raise InputError(
                f"recon.method={settings.recon.method} needs calibration lines, which read left "
                "out for its coil_maps or its method; give this method to read, or those to "
                "reconstruct"
            )
        return cls(settings, own_method, maps, coil_maps is not None, labels, calibrates)

    def reconstructor(self, cache: Cache) -> Reconstructor:
        return Reconstructor(self.settings, values_of(self.coil_maps), self.own_method, cache)

    def applied_to(self, read: FileFrame, with_regions: bool = True) -> Frame:
        label, frame = prepared(read)
        if not frame.slices:
            return self._applied(label, frame, read._source, with_regions)
        slices = [
            self._applied(its_label, one, read._source, with_regions)
            for (its_label, _), one in zip(read._parts, frame.slices, strict=True)
        ]
        return simultaneous(slices, frame.stated_shifts)

    def _applied(
        self, label: FrameLabel, frame: Frame, source: Source, with_regions: bool
    ) -> Frame:
        grid = grid_of(label, frame)
        if not self.needs_calibration:
            frame = replace(
                frame, calibration=None, calibration_view=View(), calibration_id=(None, 0)
            )
        if self.has_new_maps:
            maps = FrameCoilMaps(self.coil_maps, source.places)
            frame = maps.attached(replace(frame, coil_maps=None), grid)
        if not with_regions:
            return replace(frame, labels=None)
        if labels := self.new_labels:
            warnings = tuple(w for w in frame.warnings if w.code is not Code.NO_REGIONS)
            frame = replace(frame, labels=None, warnings=warnings)
            # One plane is meant for this frame, whichever slice it is.
            if labels.affine is None and (1, *labels.shape)[-3:] == frame.image_shape:
                return replace(frame, labels=labels.values.reshape(frame.image_shape).astype(int))
            slices = source.slice_limits[label.key.encoding]
            frame = FrameLabels(labels, source.places).attached(frame, grid, slices)
        return frame
