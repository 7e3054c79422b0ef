"""Running scans through the pipeline, and reading what comes back with `ismrmrd` alone."""

import io
import struct
from dataclasses import dataclass, field

import h5py
import ismrmrd
import numpy as np

from pico_recon.formats.mrd.header import parse_header
from pico_recon.formats.mrd.images import mrd_image
from pico_recon.formats.mrd.messages import Source
from pico_recon.formats.mrd.wire import Stream
from pico_recon.pipeline.run import Outcome, Pipeline
from pico_recon.scan.scan import Scan
from pico_recon.settings import Settings

IMAGE, G, SNR, NOISE = 1, 20, 300, 3000


@dataclass
class Reply:
    images: list = field(default_factory=list)
    errors: list = field(default_factory=list)
    texts: list = field(default_factory=list)
    order: list = field(default_factory=list)  # message identifiers

    def series(self, index):
        return [image for image in self.images if image.image_series_index == index]

    def stack(self, index):
        """(frame, [z,] y, x)."""
        pixels = np.stack([image.data[0] for image in self.series(index)])
        return pixels[:, 0] if pixels.shape[1] == 1 else pixels

    def __getitem__(self, index):
        return self.stack(index)[0]

    def meta(self, index=NOISE, frame=0):
        return ismrmrd.Meta.deserialize(self.series(index)[frame].attribute_string)

    @property
    def warnings(self):
        return "\n".join(self._values("PICO_Warning"))

    @property
    def codes(self):
        return self._values("PICO_WarningCode")

    def _values(self, name):
        metas = [ismrmrd.Meta.deserialize(image.attribute_string) for image in self.images]
        return list(dict.fromkeys(str(v) for meta in metas for v in np.ravel(meta.get(name, []))))


def pipeline_of(scan, settings=None, coil_maps=None, whitened=False, **given):
    """`scan` is a RawScan, or the bytes of a stream. `given` are a field map and labels."""
    raw = scan if isinstance(scan, bytes) else scan.stream()
    stream = Stream(Source(io.BytesIO(raw).read))
    source = Scan(parse_header(stream.opening().header), stream.readouts(), None, whitened)
    return Pipeline(source, Settings().updated(settings or {}), coil_maps=coil_maps, **given)


def reply_of(items):
    reply = Reply()
    for item in items:
        if not isinstance(item, Outcome):
            reply.images.append(mrd_image(item))
        elif item.lost:
            reply.errors.append(item.text)
    return reply


def replay(*arguments, **options):
    """Takes the arguments of `pipeline_of`."""
    return reply_of(pipeline_of(*arguments, **options))


def read_reply(file):
    """Messages from a binary file or socket file, up to CLOSE."""
    reply = Reply()

    def read(count):
        raw = file.read(count)
        assert len(raw) == count, "the reply ends without CLOSE"
        return raw

    while (message := struct.unpack("<H", read(2))[0]) != 4:
        reply.order.append(message)
        if message == 1022:
            reply.images.append(ismrmrd.Image.deserialize_from(read))
        elif message == 5:
            reply.texts.append(read(*struct.unpack("<I", read(4))).decode())
        else:
            assert message == 8
            reply.errors.append(read(*struct.unpack("<Q", read(8))).decode())
    return reply


def read_file(path, group="dataset"):
    with h5py.File(path, "r") as file:
        group = group or next(iter(file))
        counts = {n: len(g["data"]) for n, g in file[group].items() if n.startswith("image_")}
    dataset = ismrmrd.Dataset(str(path), group, create_if_needed=False)
    images = [dataset.read_image(name, n) for name, count in counts.items() for n in range(count)]
    dataset.close()
    return Reply(images)


def assert_same_maps(reply, reference, tolerance=1e-3):
    """The same SNR and g in every frame, and the same image up to a scale."""
    assert not reply.errors
    for series in (IMAGE, G, SNR):
        ours, theirs = reply.stack(series), reference.stack(series)
        assert ours.shape == theirs.shape
        scale = np.linalg.norm(theirs) / np.linalg.norm(ours) if series == IMAGE else 1
        assert np.linalg.norm(ours * scale - theirs) <= tolerance * np.linalg.norm(theirs), series
