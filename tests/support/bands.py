"""Multiband scans by direct sums in the patient's space, sharing no code with the package."""

import io
import struct
from dataclasses import dataclass

import ismrmrd
import numpy as np
from scipy.spatial.transform import Rotation

VOXEL, GAP, DWELL, RAMP = 6.0, 8.0, 5.0, 100  # mm and µs


def _waves(frequencies, places):
    return np.exp(-2j * np.pi * np.outer(frequencies, places))


def _limit(name, last, centre=0, first=0):
    values = f"<minimum>{first}</minimum><maximum>{last}</maximum><center>{centre}</center>"
    return f"<{name}>{values}</{name}>"


def _space(name, x, y, wide=1):
    return (
        f"<{name}><matrixSize><x>{x}</x><y>{y[0]}</y><z>1</z></matrixSize><fieldOfView_mm>"
        f"<x>{x * VOXEL * wide}</x><y>{y[1] * VOXEL}</y><z>5</z></fieldOfView_mm></{name}>"
    )


@dataclass
class Bands:
    """Slices are counted from the lowest, and `counters` gives the file's number for each."""

    slices: int = 4
    factor: int = 2
    shift: float = 1 / 2
    spacing: int = 1  # of the lines
    height: int = 32
    width: int = 20
    extra_lines: int = 0  # phase oversampling
    first_line: int = 0
    coils: int = 12
    noise: float = 0.02
    is_epi: bool = False
    has_navigators: bool = True
    has_positions: bool = True
    counters: tuple = ()
    angles: tuple = (0, 0, 0)
    centre: tuple = (0, 0, 0)
    blip_start: int | None = None  # if set, the receiver leaves the phase of the z blips in
    empty: int | None = None
    vendor: str = "other"

    def __post_init__(self):
        self.groups, self.lines = self.slices // self.factor, self.height + self.extra_lines
        self.axes = Rotation.from_euler("xyz", self.angles, degrees=True).as_matrix()
        self._random = np.random.default_rng(0)
        self._y, self._x = (np.arange(n) - n // 2 for n in (self.height, self.width))

    def position(self, n):
        return np.add(self.centre, (n - (self.slices - 1) / 2) * GAP * self.axes[2])

    def coil_images(self, n, contrast=1.0):
        y, x = np.meshgrid(self._y / self.height, self._x / self.width, indexing="ij")
        z, turn = (n + 0.5) / self.slices - 0.5, 2.4 * np.arange(self.coils)[:, None, None]
        spot = (y - 0.2 * np.sin(2 * n)) ** 2 + (x - 0.2 * np.cos(2 * n)) ** 2 < 0.02
        image = (y**2 + x**2 < 0.16 - 0.1 * z**2) * (1 + contrast * spot) * (n != self.empty)
        level = np.linspace(-0.6, 0.6, self.coils)[:, None, None]
        plane = y + 1j * x - 0.7 * np.exp(1j * turn)
        return image * plane / (np.abs(plane) ** 2 + (z - level) ** 2) ** 1.5

    def truth(self, n):
        return np.linalg.norm(self.coil_images(n), axis=0)

    def alone(self, lines=20, flagged=True, is_epi=None, samples=None, contrast_of=1.0, **counters):
        rows = np.arange(lines) + self.lines // 2 - lines // 2
        readouts = []
        for n in range(self.slices):
            images = {0: self.coil_images(n, contrast_of)}
            readouts += self._shot(images, rows, n, is_epi, samples, counters)
        for readout in readouts if flagged else []:
            readout.set_flag(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION)
        return readouts

    def together(self, group, scale=1.0, named_after=0, **counters):
        """It has the position and, unless one is given, the counter of its slice `named_after`."""
        members = range(group, self.slices, self.groups)
        images = {j: scale * self.coil_images(n) for j, n in enumerate(members)}
        rows = np.arange(self.first_line, self.lines)
        rows = rows[(rows - self.lines // 2) % self.spacing == 0]
        return self._shot(images, rows, members[named_after], None, None, counters)

    def volume(self, **options):
        return [one for group in range(self.groups) for one in self.together(group, **options)]

    def header(self, stated=True, slices=None, distance=0.0, own_space=None, more="", **limits):
        """`own_space` is the matrix (y, x) of the single-band lines, in a second encoding."""
        bands = (
            f"<multiband><spacing><dZ>{distance}</dZ></spacing><deltaKz>0</deltaKz>"
            f"<multiband_factor>{self.factor}</multiband_factor><calibration>separable2D"
            f"</calibration><calibration_encoding>{int(bool(own_space))}</calibration_encoding>"
            "</multiband>"
        )
        counts = {"slice": slices or self.slices} | limits
        spaces = self._encoding(self.lines, self.width, self.is_epi, counts, bands * stated)
        if own_space:
            spaces += self._encoding(*own_space, False, {"slice": self.slices}, "")
        return (
            '<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><acquisitionSystemInformation>'
            f"<systemVendor>{self.vendor}</systemVendor></acquisitionSystemInformation>"
            f"{spaces}{more}</ismrmrdHeader>"
        ).encode()

    def stream(self, readouts, **header):
        file, text = io.BytesIO(), self.header(**header)
        file.write(struct.pack("<HI", 3, len(text)) + text)
        for readout in self._noise_scan() + readouts:
            file.write(struct.pack("<H", 1008))
            readout.serialize_into(file.write)
        return file.getvalue() + struct.pack("<H", 4)

    def write(self, path, readouts, **header):
        with ismrmrd.File(str(path), "w") as file:
            file["dataset"].acquisitions = self._noise_scan() + readouts
        dataset = ismrmrd.Dataset(str(path))
        dataset.write_xml_header(self.header(**header))
        dataset.close()
        return path

    def _encoding(self, lines, width, is_epi, counts, bands):
        first = {"slice": min(self.counters, default=0)}
        limits = [_limit(n, first.get(n, 0) + counts[n] - 1, 0, first.get(n, 0)) for n in counts]
        times = {"rampUpTime": RAMP, "rampDownTime": RAMP, "acqDelayTime": RAMP}
        times |= {"flatTopTime": round(2 * width * DWELL), "numSamples": 2 * width}
        described = "".join(
            f"<userParameterLong><name>{name}</name><value>{value}</value></userParameterLong>"
            for name, value in times.items()
        )
        epi = (
            "<trajectory>epi</trajectory><trajectoryDescription><identifier>ConventionalEPI"
            f"</identifier>{described}</trajectoryDescription>"
        )
        return (
            "<encoding>"
            + _space(
                "encodedSpace",
                width if is_epi else 2 * width,
                (lines, self.lines),
                self.width / width,
            )
            + _space("reconSpace", self.width, (self.height, self.height))
            + "<encodingLimits>"
            + _limit("kspace_encoding_step_1", lines - 1, self.lines // 2, self.first_line)
            + "".join(limits)
            + f"</encodingLimits>{epi if is_epi else '<trajectory>cartesian</trajectory>'}"
            + f"<parallelImaging><accelerationFactor><kspace_encoding_step_1>{self.spacing}"
            + "</kspace_encoding_step_1><kspace_encoding_step_2>1</kspace_encoding_step_2>"
            + f"</accelerationFactor><calibrationMode>separate</calibrationMode>{bands}"
            + "</parallelImaging></encoding>"
        )

    def _noise_scan(self):
        silence = np.zeros((self.coils, 128))
        return [self._readout(silence, ismrmrd.ACQ_IS_NOISE_MEASUREMENT) for _ in range(16)]

    def _readout(self, data, *flags):
        noise = self._random.normal(size=(*data.shape, 2)).view(complex)[..., 0]
        data = (data + self.noise * noise).astype(np.complex64)
        readout = ismrmrd.Acquisition.from_array(
            data, center_sample=data.shape[1] // 2, sample_time_us=DWELL
        )
        for flag in flags:
            readout.set_flag(flag)
        return readout

    def _with_blips(self, images, lowest, line):
        """kz is a sawtooth about 0, and each slice has the phase of its own distance along z."""
        period, distance = round(1 / abs(self.shift * self.spacing)), self.groups * GAP
        tooth = (line // self.spacing + self.blip_start) % period - (period - 1) / 2
        kz, z = tooth * self.shift * self.spacing / distance, self.position(lowest) @ self.axes[2]
        return sum(x * np.exp(-2j * np.pi * kz * (z + j * distance)) for j, x in images.items())

    def _shot(self, images, rows, n, is_epi, samples, counters):
        is_epi, samples = self.is_epi if is_epi is None else is_epi, samples or 2 * self.width

        def line(row, is_reversed, *flags):
            k = row - self.lines // 2
            summed = sum(x * np.exp(-2j * np.pi * j * self.shift * k) for j, x in images.items())
            if self.blip_start is not None and len(images) > 1:
                summed = self._with_blips(images, n, k)
            profile = _waves([k / self.lines], self._y)[0] @ summed
            steps = np.arange(samples) - samples // 2
            if is_epi:  # the gradient lags, and the two directions differ in phase
                steps, profile = steps + 0.8, profile * np.exp(0.4j * is_reversed)
            steps = -steps if is_reversed else steps
            data = profile @ _waves(self._x, steps / (2 * self.width))
            flags += (ismrmrd.ACQ_IS_REVERSE,) * is_reversed
            readout = self._readout(data / np.sqrt(2 * self.width * self.lines), *flags)
            readout.idx.kspace_encode_step_1, readout.idx.slice = (
                row,
                (self.counters or range(self.slices))[n],
            )
            for name, value in counters.items():
                setattr(readout if name == "encoding_space_ref" else readout.idx, name, value)
            if self.has_positions:
                readout.position[:] = self.position(n)
                readout.read_dir[:], readout.phase_dir[:], readout.slice_dir[:] = self.axes
            return readout

        navigators = range(3 if is_epi and self.has_navigators else 0)
        first = [line(self.lines // 2, i % 2, ismrmrd.ACQ_IS_PHASECORR_DATA) for i in navigators]
        return first + [line(row, is_epi and i % 2) for i, row in enumerate(rows)]
