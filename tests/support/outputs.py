"""Images and headers that go straight to a writer."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from pico_recon.formats.dicom.sink import dicom_sink
from pico_recon.formats.output import IMAGE, Destination, FrameLabel, OutputImage
from pico_recon.scan.placement import Placement
from pico_recon.scan.readout import FrameKey, Stamp

OBLIQUE = Rotation.from_rotvec([0.3, -0.5, 0.8]).as_matrix()
CENTRE = np.array([10, -20, 30.0])
VOXEL = np.array([3, 1.5, 2])  # (z, y, x)


def header(**sections):
    """Each section is a dict of its elements, and a list is a repeated element."""
    body = ""
    for section, fields in sections.items():
        pairs = [(name, one) for name, value in fields.items() for one in np.ravel(value)]
        body += f"<{section}>{''.join(f'<{n}>{v}</{n}>' for n, v in pairs)}</{section}>"
    return f"<ismrmrdHeader>{body}</ismrmrdHeader>".encode()


HEADER = header(
    acquisitionSystemInformation={"systemVendor": "SIEMENS", "systemFieldStrength_T": 2.89},
    sequenceParameters={"TR": 400, "TE": [4.92, 7.38], "TI": 300, "flipAngle_deg": 60},
)


def image(pixels, series=IMAGE, axes=OBLIQUE, height=0.0, warnings=(), offset=0, **counters):
    key = FrameKey(0, 0, 0, 0, 0)._replace(**counters)
    placement = Placement(CENTRE + height * axes[2], axes)
    label = FrameLabel(key, 1, offset, tuple(VOXEL * pixels.shape), placement, Stamp())
    return OutputImage(series, pixels, label, {"PICO_Method": "sense"}, warnings)


def scan_of(shape=(1, 7, 10), axes=OBLIQUE, heights=(0,), echoes=1, repeats=1, unit=1.0):
    """Random values, at another level in each frame."""
    random = np.random.default_rng(0)
    return [
        image(
            (unit * random.uniform(1, 3) * random.uniform(0.1, 1, shape)).astype(np.float32),
            axes=axes,
            height=height,
            slice=index,
            contrast=echo,
            repetition=repeat,
        )
        for repeat in range(repeats)
        for index, height in enumerate(heights)
        for echo in range(echoes)
    ]


def write(images, document=HEADER, path="out", sink=dicom_sink, **options):
    with sink(Destination(Path(path), **options), document) as add:
        for one in images:
            add(one)


def stamped(one, **fields):
    return replace(one, frame=replace(one.frame, stamp=Stamp(**fields)))
