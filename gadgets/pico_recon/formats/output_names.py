"""What an output's name says of its format. Nothing here is slow to import."""

import argparse
import os
from pathlib import Path
from typing import Any

from ..base.errors import InputError

DICOM = (".dcm", ".dicom", ".ima")
# Whoever gives one of these expects that format, and so will the program that opens the file.
_KNOWN = (
    *DICOM,
    *(".h5", ".hdf5", ".hdf", ".mrd", ".ismrmrd", ".nii", ".nifti"),
    *(".cfl", ".hdr", ".img", ".mgh", ".mgz", ".mha", ".mhd", ".mif", ".mnc", ".nrrd", ".par"),
    *(".mat", ".nc", ".npy", ".npz", ".pkl", ".pt", ".pth", ".zarr"),
    *(".bmp", ".gif", ".jpeg", ".jpg", ".pdf", ".png", ".svg", ".tif", ".tiff"),
    *(".csv", ".docx", ".htm", ".html", ".json", ".tsv", ".txt", ".xlsx", ".xml", ".yaml", ".yml"),
    *(".7z", ".bz2", ".gz", ".tar", ".tgz", ".xz", ".zip", ".zst"),
)


def has_ending(path: Path, endings: tuple[str, ...]) -> bool:
    return path.name.lower().endswith(endings)


def names_a_format(path: Path) -> bool:
    return has_ending(path, _KNOWN)


def make_folder(path: Path) -> None:
    if path.exists() and not path.is_dir():
        raise InputError(f"the output must be a folder, and {path} is a file")
    path.mkdir(parents=True, exist_ok=True)


class OutputOption(argparse.Action):
    """Also sets `output_is_folder` for a name that ends in a slash, which a `Path` forgets."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: Any,
        option_string: str | None = None,
    ) -> None:
        namespace.output = Path(values)
        namespace.output_is_folder = os.path.split(values)[1] in ("", ".")
