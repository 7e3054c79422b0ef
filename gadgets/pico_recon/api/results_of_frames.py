"""From a frame's images, and the jobs for their maps, to a `Result`."""

import warnings
from dataclasses import replace

from ..base.arrays import Shape
from ..base.errors import InputError, describe
from ..base.notices import Code, Notice
from ..encoding.frame import Frame
from ..recon.maps_job import MapsJob
from ..recon.results import ImageResult
from ..settings import Settings
from .history import Made
from .origin import Origin
from .result import Result, result_of
from .saving import Details


def nominal_origins(frame: Frame, settings: Settings, count: int) -> list[Origin]:
    """For the outputs of a frame that was made of arrays."""
    is_cartesian = frame.kspace.sampling.acceleration is not None
    origin = Origin.of_arrays(frame.image_shape, settings, is_cartesian)
    as_output = origin.as_slice if frame.slices else origin.as_contrast
    return [as_output(n) for n in range(count)]


def finished(made: Made, shape: Shape, origins: list[Origin]) -> Result:
    details = []
    for (image, job), origin in zip(made, origins, strict=False):
        details.append(_with_maps(image, job, origin))
    return result_of(replace(details[0], later=tuple(details[1:])), shape)


def _with_maps(image: ImageResult, job: MapsJob | None, origin: Origin) -> Details:
    """The user's method may fail on a replica, long after it has made a sound image."""
    maps = None
    try:
        maps = job.run() if job else None
    except (InputError, ArithmeticError) as error:
        if not (job and job.made.is_black_box):
            raise
        lost = Notice(Code.NO_MAPS, f"no maps: {describe(error)}")
        warnings.warn(lost.text, stacklevel=4)
        image = replace(image, warnings=(*image.warnings, lost))
    return Details(image, maps, origin)
