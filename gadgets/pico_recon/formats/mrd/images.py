"""Output images as ISMRMRD images."""

import ismrmrd
import numpy as np

from ...scan.readout import FRAME_COUNTERS
from ..output import OutputImage
from .messages import Message, pack


def mrd_image(image: OutputImage) -> ismrmrd.Image:
    axes = image.frame.placement.axes.tolist()
    meta = ismrmrd.Meta(
        GADGETRON_DataRole=image.series.role,
        GADGETRON_ImageNumber=image.frame.number,
        GADGETRON_ImageComment=image.series.label,
        GADGETRON_SeqDescription=image.series.label,
        ImageRowDir=axes[0],
        ImageColumnDir=axes[1],
        **image.meta,
    )
    # `Image.from_array` transposes in some versions of ismrmrd and not in others.
    result = ismrmrd.Image(_head(image), meta.serialize())
    result.data[0] = image.pixels
    return result


def image_message(image: OutputImage) -> bytes:
    return pack(Message.IMAGE) + bytes(mrd_image(image).to_bytes())


def _head(image: OutputImage) -> ismrmrd.ImageHeader:
    frame, pixels, stamp = image.frame, image.pixels, image.frame.stamp
    head = ismrmrd.ImageHeader()
    head.version = 1
    head.channels = 1
    head.data_type = ismrmrd.image.get_data_type_from_dtype(pixels.dtype)
    real = ismrmrd.IMTYPE_REAL if image.series.is_signed else ismrmrd.IMTYPE_MAGNITUDE
    head.image_type = ismrmrd.IMTYPE_COMPLEX if np.iscomplexobj(pixels) else real
    head.matrix_size[:] = pixels.shape[::-1]
    head.field_of_view[:] = frame.fov[::-1]
    head.image_index = frame.number
    head.image_series_index = image.series.index + frame.series_offset
    for name in (*FRAME_COUNTERS, "average"):
        setattr(head, name, frame.key.counters.get(name, 0))
    head.position[:] = frame.placement.position.tolist()
    head.read_dir[:], head.phase_dir[:], head.slice_dir[:] = frame.placement.axes.tolist()
    head.measurement_uid = stamp.measurement
    head.acquisition_time_stamp = stamp.time
    head.patient_table_position[:] = stamp.table_position
    head.physiology_time_stamp[:] = stamp.physiology_times
    head.user_int[:] = stamp.user_int
    head.user_float[:] = stamp.user_float
    return head
