"""Reading the archive that `docker save` writes. Nothing in it is extracted to the disk.

Its manifest.json names the configuration and the layers, in the layout before Docker 25 and in the
OCI layout that came after.
"""

import contextlib
import gzip
import io
import json
import tarfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, cast

from pydantic import BaseModel, TypeAdapter, ValidationError

from ...base import limits
from ...base.errors import InputError

_COMPRESSIONS = {
    b"\x1f\x8b": "gzip",
    b"BZh9": "bzip2",
    b"\xfd7zXZ": "xz",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"PK\x03\x04": "zip",
}


# The parts of Docker's JSON that are used here, under Docker's names.
class _Manifest(BaseModel):
    Config: str
    Layers: list[str]


class _Container(BaseModel):
    User: str | None = None
    Env: list[str] | None = None
    Entrypoint: list[str] | None = None
    Cmd: list[str] | None = None
    Labels: dict[str, str] | None = None


class _RootFs(BaseModel):
    diff_ids: list[str]


class Configuration(BaseModel):
    os: str
    architecture: str
    config: _Container = _Container()
    rootfs: _RootFs


@dataclass(frozen=True)
class Layer:
    content: IO[bytes]  # uncompressed, as are the size and the digest
    size: int
    digest: str


@dataclass(frozen=True)
class SavedImage:
    configuration: Configuration
    document: dict[str, Any]  # the whole configuration, with the keys that are not used here
    layers: list[Layer]


@contextlib.contextmanager
def open_saved_image(path: Path) -> Iterator[SavedImage]:
    if not path.is_file():
        raise InputError(f"{path} is not a file; write the image with docker save -o IMAGE.tar")
    with path.open("rb") as file:
        if compression := _compression(file):
            raise InputError(f"{path} is compressed with {compression}; decompress it first")
        if file.read(262)[257:] != b"ustar":
            raise InputError(f"{path} is not a tar archive; write the image with docker save")
        file.seek(0)
        try:
            with tarfile.open(fileobj=file, mode="r:") as archive:
                yield _image(archive, path)
        except (tarfile.TarError, gzip.BadGzipFile, zlib.error, EOFError) as error:
            raise InputError(f"{path} is damaged or cut short: {error}") from None


def _image(archive: tarfile.TarFile, path: Path) -> SavedImage:
    # An archive that was packed again by hand has ./ before its names.
    members = {member.name.removeprefix("./"): member for member in archive}

    def content(name: str) -> IO[bytes]:
        # A layer that occurs twice is a link, which may lead nowhere or to itself.
        with contextlib.suppress(KeyError, RecursionError):
            if file := archive.extractfile(members[name.removeprefix("./")]):
                return file
        raise InputError(f"{path} is incomplete: it lacks {name[:100]!r}")

    def text(name: str) -> bytes:
        raw = content(name).read(limits.TEXT_BYTES + 1)
        limits.check(f"the size of {name[:100]!r} in bytes", len(raw), limits.TEXT_BYTES)
        return raw

    if "manifest.json" not in members:
        if "index.json" in members:
            raise InputError(
                f"{path} is an OCI archive without manifest.json; convert it with "
                "skopeo copy oci-archive:IN.tar docker-archive:OUT.tar"
            )
        raise InputError(f"{path} has no manifest.json; it is cut short, or not from docker save")
    try:
        manifests = TypeAdapter(list[_Manifest]).validate_json(text("manifest.json"))
        if len(manifests) != 1:
            raise InputError(f"{path} holds {len(manifests)} images; save one, by name and tag")
        raw = text(manifests[0].Config)
        configuration = Configuration.model_validate_json(raw)
    except ValidationError as error:
        fault = error.errors()[0]
        where = ".".join(map(str, fault["loc"]))[:80] or "its JSON"
        raise InputError(f"{path} does not describe an image: {where!r}: {fault['msg']}") from None
    names, digests = manifests[0].Layers, configuration.rootfs.diff_ids
    if not names or len(names) != len(digests):
        raise InputError(f"{path} has {len(names)} layers, and digests for {len(digests)}")
    layers = [_layer(content(name), digest) for name, digest in zip(names, digests, strict=True)]
    return SavedImage(configuration, json.loads(raw), layers)


def _layer(content: IO[bytes], digest: str) -> Layer:
    compression = _compression(content)
    if compression == "gzip":  # as Docker's containerd store saves them
        content = cast(IO[bytes], gzip.GzipFile(fileobj=content, mode="rb"))
    elif compression:
        raise InputError(f"a layer is compressed with {compression}; build with gzip or none")
    size = content.seek(0, io.SEEK_END)
    content.seek(0)
    return Layer(content, size, digest)


def _compression(file: IO[bytes]) -> str | None:
    start = file.read(8)
    file.seek(0)
    return next((name for mark, name in _COMPRESSIONS.items() if start.startswith(mark)), None)
