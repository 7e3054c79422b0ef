"""The package: a zip of the labelled image and its manual, with the description beside it."""

import base64
import json
import logging
import re
import time
import zipfile
from argparse import Namespace

from ... import __version__
from ...base.errors import InputError
from ...base.safe_files import check_target, publish, staging
from .description import NAME, describe
from .labelled_image import write_labelled
from .manual import manual_pdf
from .requirements import check_image
from .saved_image import open_saved_image

logger = logging.getLogger("pico_recon")

LABEL = "com.siemens-healthineers.magneticresonance.openrecon.metadata:1.1.0"


def run(arguments: Namespace) -> int:
    vendor, folder = arguments.vendor, arguments.output
    # It becomes part of a file's name, whose parts underscores separate, and of the image's tag.
    if len(vendor) > 40 or not re.fullmatch("[A-Za-z0-9]+(-[A-Za-z0-9]+)*", vendor):
        raise InputError(
            "--vendor takes up to 40 ASCII letters and digits, with single hyphens between them, "
            f"not {vendor[:80]!r}"
        )
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is not a folder")
    stem = f"OpenRecon_{vendor}_{NAME}_V{__version__}"
    tag = f"OpenRecon_{vendor}_{NAME}:V{__version__}".lower()
    zip_path, json_path = folder / f"{stem}.zip", folder / f"{stem}.json"

    with open_saved_image(arguments.image) as image:
        for warning in check_image(image.configuration):
            logger.warning("%s", warning)
        folder.mkdir(parents=True, exist_ok=True)
        for path in (zip_path, json_path):
            check_target(path, arguments.overwrite, [arguments.image])
        description = describe(vendor)
        text = (json.dumps(description, indent=2) + "\n").encode()
        size = sum(layer.size for layer in image.layers)
        logger.info("packing %.0f MB of layers", size / 1e6)
        with staging(zip_path) as work:
            (work / json_path.name).write_bytes(text)
            with zipfile.ZipFile(work / zip_path.name, "w") as package:
                with package.open(_entry(f"{stem}.tar", size), "w") as tar:
                    write_labelled(image, {LABEL: base64.b64encode(text).decode()}, tag, tar)
                package.writestr(_entry(f"{stem}.pdf"), manual_pdf(description))
            moves = [(work / path.name, path) for path in (zip_path, json_path)]
            publish(moves, arguments.overwrite, [arguments.image])
    print(zip_path, json_path, sep="\n")
    return 0


def _entry(name: str, expected_size: int = 0) -> zipfile.ZipInfo:
    entry = zipfile.ZipInfo(name, time.localtime()[:6])
    entry.compress_type = zipfile.ZIP_DEFLATED
    entry.external_attr = 0o100644 << 16  # a file that anyone may read
    # zipfile chooses zip64 from this before it writes, with a margin of 5%, and then corrects it.
    entry.file_size = expected_size
    return entry
