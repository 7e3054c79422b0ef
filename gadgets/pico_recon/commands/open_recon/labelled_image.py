"""Writing an image with further labels, in the layout of `docker save` before Docker 25."""

import hashlib
import json
import tarfile
from typing import IO

from ...base.errors import InputError
from .saved_image import Layer, SavedImage

_CHUNK = 1 << 20


def write_labelled(image: SavedImage, labels: dict[str, str], tag: str, out: IO[bytes]) -> None:
    """Labels are part of the configuration, so its digest changes and those of the layers stay."""
    container = image.document.get("config", {})
    container = container | {"Labels": (container.get("Labels") or {}) | labels}
    configuration = json.dumps(image.document | {"config": container}).encode()
    configuration_name = f"{_sha256(configuration)}.json"

    folders: list[str] = []
    for layer in image.layers:
        parent = {"parent": folders[-1]} if folders else {}
        # With its parent in the name, a layer that occurs twice gets two folders.
        folder = _sha256(json.dumps([parent, layer.digest]).encode())
        out.write(_header(folder, 0, is_folder=True))
        _write_file(out, f"{folder}/VERSION", b"1.0")
        _write_file(out, f"{folder}/json", json.dumps({"id": folder} | parent).encode())
        _write_layer(out, f"{folder}/layer.tar", layer)
        folders.append(folder)

    layers = [f"{folder}/layer.tar" for folder in folders]
    manifest = [{"Config": configuration_name, "RepoTags": [tag], "Layers": layers}]
    repository, _, version = tag.partition(":")
    _write_file(out, configuration_name, configuration)
    _write_file(out, "manifest.json", json.dumps(manifest).encode())
    _write_file(out, "repositories", json.dumps({repository: {version: folders[-1]}}).encode())
    out.write(bytes(2 * tarfile.BLOCKSIZE))  # the end of a tar archive


def _write_layer(out: IO[bytes], name: str, layer: Layer) -> None:
    """The digest is checked on the way, so that damage shows here and not at the scanner."""
    out.write(_header(name, layer.size))
    digest = hashlib.sha256()
    while chunk := layer.content.read(_CHUNK):
        digest.update(chunk)
        out.write(chunk)
    if f"sha256:{digest.hexdigest()}" != layer.digest:
        raise InputError(f"the image's layer {layer.digest[:19]!r} is damaged; save it again")
    out.write(bytes(-layer.size % tarfile.BLOCKSIZE))


def _write_file(out: IO[bytes], name: str, content: bytes) -> None:
    out.write(_header(name, len(content)) + content + bytes(-len(content) % tarfile.BLOCKSIZE))


def _header(name: str, size: int, is_folder: bool = False) -> bytes:
    member = tarfile.TarInfo(name)
    member.size = size
    if is_folder:
        member.type, member.mode = tarfile.DIRTYPE, 0o755
    return member.tobuf(tarfile.PAX_FORMAT)  # which holds sizes above 8 GB


def _sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
