"""A `Result` to a file, through the command's outputs and writers."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError
from ..base.notices import Code, Notice
from ..encoding.noise import Whitening
from ..formats.output import Destination
from ..formats.targets import Target
from ..formats.writers import WRITERS
from ..pipeline.outputs import Outputs
from ..recon.results import ImageResult, MapsResult, ResponseResult
from ..settings import Settings
from .origin import Origin

if TYPE_CHECKING:
    from .result import Result

_UNKNOWN = "unknown"


@dataclass(frozen=True)
class Details:
    """The whole of what was found, and where it comes from."""

    image: ImageResult
    maps: MapsResult | None
    origin: Origin
    later: tuple["Details", ...] = ()  # the further frames of a basis, or simultaneous slices

    @property
    def each(self) -> tuple["Details", ...]:
        return (self, *self.later)


def details_of(result: "Result") -> Details:
    return result._details or _unknown_details(result)


def save(
    result: "Result", path: Path, chosen: str | None, overwrite: bool, patient_details: bool
) -> None:
    if chosen is not None and chosen not in WRITERS:
        raise InputError(f"format must be one of {', '.join(WRITERS)}, not {chosen!r}")
    if result.image is None:
        raise InputError("an output holds an image, so give predict one; or save g with numpy")
    details = details_of(result)
    frames = [_with_arrays_of(result, one, n) for n, one in enumerate(details.each)]
    origin = details.origin
    try:
        target = Target.of(Destination(path, overwrite, [*origin.files], patient_details), chosen)
        outputs = Outputs(origin.header, target.settings_for(origin.settings))
        images = []
        for frame in frames:
            images.append(outputs.image(frame.origin.label, frame.image))
            images += (
                outputs.maps(frame.origin.label, frame.image, frame.maps) if frame.maps else []
            )
        with target.writer.open(target.destination, origin.document.xml) as write:
            for one in images:
                write(one)
    except InputError as error:  # its advice is in the command's options
        text = re.sub(r"--format (\w+)", r'format="\1"', str(error)).replace('" -o ', '" and ')
        error.args = (text.replace("--overwrite", "overwrite=True"),)
        raise


def _with_arrays_of(result: "Result", details: Details, frame: int) -> Details:
    """The user may have replaced some, such as the image by a filtered one."""
    shape = details.image.image.shape

    def volume(name: str, dtype: type = np.float32) -> Array:
        values: Array = np.asarray(getattr(result, name), dtype)
        if result._has_frames and result._details and len(values) == len(result._details.each):
            values = values[frame]
        if (1, *values.shape)[-3:] != shape:
            raise InputError(f"{name} has shape {values.shape}, but the frame has {shape}")
        return values.reshape(shape)

    warnings = (*details.origin.warnings, *details.image.warnings)
    image = replace(details.image, image=volume("image", np.complex64), warnings=warnings)
    maps = details.maps
    if maps is None or result.noise is None:
        return Details(image, None, details.origin)
    response = None
    if maps.response and result.response is not None:
        response = replace(maps.response, values=volume("response"))
    maps = replace(maps, g=volume("g"), snr=volume("snr"), noise=volume("noise"), response=response)
    return Details(image, maps, details.origin)


def _unknown_details(result: "Result") -> Details:
    """For one that the user has built."""
    shape = (1, *result.image.shape)[-3:]
    pairs = zip(result.warning_codes, result.warnings, strict=False)
    known = {code.published: code for code in Code}
    image = ImageResult(
        image=result.image.reshape(shape),
        method=_UNKNOWN,
        lambda_=0.0,
        converged=result.converged,
        iterations=0,
        unexplained=0.0,
        noise=Whitening(np.eye(1), _UNKNOWN),
        coils=None,
        device=_UNKNOWN,
        acceleration=None,
        time_segments=0,
        warnings=tuple(Notice(known[code], text) for code, text in pairs if code in known),
    )
    estimate = result.estimator, result.samples, result.estimated_error, _UNKNOWN
    response = ResponseResult(result.response, *estimate)
    maps = MapsResult(
        result.g, result.snr, result.noise, *estimate, False, _UNKNOWN, response, None, ()
    )
    return Details(image, maps, Origin.of_arrays(shape, Settings()))
