"""Images to a folder of DICOM series."""

import contextlib
import logging
from collections.abc import Iterator

from ...base.safe_files import write_to_disk
from ..description import Description
from ..output import Destination, Sink
from .drafts import Drafts
from .folder import file_name, publish, work_folder
from .scan_tags import scan_tags
from .series import planes_of

logger = logging.getLogger(__name__)


@contextlib.contextmanager
def dicom_sink(destination: Destination, document: bytes) -> Iterator[Sink]:
    """Each image goes to disk as it arrives, and becomes DICOM at the end of the scan."""
    from .dataset import encode

    scan, shared = Description(document), scan_tags(document, destination.patient_details)
    completeness = destination.completeness
    with work_folder(destination) as work:
        drafts = Drafts(work)
        yield drafts.add
        names, remarks = [], set()
        for series, images in drafts.by_series.items():
            for number, plane in enumerate(planes_of(series, images, scan, completeness), start=1):
                name = file_name(series, number)
                (work / name).parent.mkdir(exist_ok=True)
                tags = shared | plane.tags | {"InstanceNumber": number}
                write_to_disk(work / name, encode(tags, plane.meta))
                names.append(name)
                remarks.update(plane.remarks)
        for remark in sorted(remarks):
            logger.warning("%s", remark)
        publish(work, names, destination)
