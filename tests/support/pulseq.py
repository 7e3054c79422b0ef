"""Small Pulseq sequences, and their scans by a direct DFT along pypulseq's own trajectory."""

import ismrmrd
import numpy as np
import pypulseq as pp

from pico_recon.simulate.scans import RawScan, acquisition, cartesian_scan
from support.siemens import as_siemens
from support.twix import Line, measurement_of, write_dat

N, FOV, THICKNESS = 16, 0.2, 0.01
DWELL = 40e-6
SYSTEM = pp.Opts(max_grad=40, grad_unit="mT/m", max_slew=150, slew_unit="T/m/s")
LINES = range(-N // 2, N // 2)


def phantom(x, y, z=0):
    """Smooth and without symmetry. Positions are in fields of view."""
    blobs = [(-0.15, -0.1, -0.1, 0.14, 1), (0.2, 0.15, 0.15, 0.09, 0.8)]
    return sum(
        level * np.exp(-((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2) / (2 * width**2))
        for a, b, c, width, level in blobs
    )


def truth(depth=1):
    """([z,] y, x)."""
    z, y, x = np.meshgrid(*((np.arange(n) - n // 2) / n for n in (depth, N, N)), indexing="ij")
    return phantom(x, y, z).squeeze()


class Writer:
    """Each method plays some blocks. Positions in k-space are in steps of 1 / FOV."""

    def __init__(self, depth=1):
        self.depth, self.seq = depth, pp.Sequence(SYSTEM)
        self.view = np.array([FOV, FOV, THICKNESS])
        self.seq.set_definition("FOV", list(self.view))
        self.k, self.phase = np.zeros(3), 0.0

    def label(self, **values):
        self.seq.add_block(*(pp.make_label(name, "SET", n) for name, n in values.items()))

    def excite(self, offset=0.0, phase=0.0):
        gradient = pp.make_trapezoid("z", amplitude=1e5, flat_time=2e-4, system=SYSTEM)
        pulse = self._pulse(30, "excitation", delay=gradient.rise_time, phase_offset=phase)
        pulse.freq_offset = 1e5 * offset
        self.seq.add_block(pulse, gradient)
        self.k = np.array([0, 0, gradient.area / 2 * THICKNESS])

    def refocus(self, use="refocusing"):
        self.seq.add_block(self._pulse(180, use))
        self.k = -self.k

    def wait(self, seconds):
        self.seq.add_block(pp.make_delay(seconds))

    def go_to(self, k):
        areas = (k - self.k) / self.view
        events = (
            pp.make_trapezoid(axis, area=area, duration=1e-3, system=SYSTEM)
            for axis, area in zip("xyz", areas, strict=True)
            if abs(area) > 1e-9
        )
        self.seq.add_block(*events, pp.make_delay(1e-3))
        self.k = np.array(k, float)

    def read(self, first, last, samples=N):
        """Evenly, from the `first` sample's place to the `last` one's."""
        first, last = (np.array([*k, 0][:3], float) for k in (first, last))
        step, rise = (last - first) / (samples - 1), 2e-4
        self.go_to(first - step * (0.5 + rise / 2 / DWELL))
        events = (
            pp.make_trapezoid(axis, amplitude=level, flat_time=samples * DWELL, rise_time=rise)
            for axis, level in zip("xyz", step / self.view / DWELL, strict=True)
            if abs(level) > 1e-6
        )
        self.seq.add_block(*events, pp.make_adc(samples, dwell=DWELL, delay=rise))
        self.k = self.k + step * (samples + rise / DWELL)

    def line(self, y, z=0, sign=1, first=-N / 2, samples=N, step=1):
        last = first + step * (samples - 1)
        self.read((sign * first, y, z), (sign * last, y, z), samples)

    def line_on_ramps(self, y, sign):
        gradient = pp.make_trapezoid(
            "x", amplitude=sign * N / FOV / 6e-4, flat_time=4e-4, rise_time=2e-4
        )
        self.go_to((-sign * N / 2, y, 0))
        self.seq.add_block(gradient, pp.make_adc(40, dwell=20e-6))
        self.k[0] += sign * N

    def listen(self, samples=N, dwell=DWELL):
        self.seq.add_block(pp.make_adc(samples, dwell=dwell))

    def write(self, path, version="1.5"):
        self.hash = self.seq.write(str(path), check_timing=False, v141_compat=version == "1.4")
        return path

    def readouts(self, sigma=1e-4, t2=np.inf, seed=0):
        """(coil, sample) for each ADC. The noise has `sigma` in each part at the usual dwell."""
        k, _, excitations, _, times = self.seq.calculate_kspace()
        z, y, x = np.meshgrid(
            *((np.arange(n) - n // 2) / n for n in (self.depth, N, N)), indexing="ij"
        )
        places = np.stack([x, y, z]).reshape(3, -1)
        coils = np.stack([np.cos(0.8 + 1.5 * y + z), np.sin(0.8 + 1.5 * y + z) * np.exp(2j * x)])
        waves = np.exp(-2j * np.pi * (k.T * self.view) @ places) / np.sqrt(x.size)
        data = (coils * phantom(x, y, z)).reshape(2, -1) @ waves.T
        shots = np.searchsorted(excitations, times) - 1
        data *= np.where(shots < 0, 0, np.exp(-(times - np.array(excitations)[shots]) / t2))
        phases = self.seq.rf_times()[1]
        data *= np.exp(1j * np.where(phases[0] == 0, phases[1], 0))[shots]  # as Siemens' receiver
        blocks = map(self.seq.get_block, self.seq.block_events)
        adcs = [block.adc for block in blocks if block.adc is not None]
        random = np.random.default_rng(seed)
        parts = np.split(data, np.cumsum([adc.num_samples for adc in adcs])[:-1], axis=1)
        return [
            (part + sigma * np.sqrt(DWELL / adc.dwell) * _noise(random, part.shape)).astype("c8")
            for part, adc in zip(parts, adcs, strict=True)
        ]

    @staticmethod
    def _pulse(degrees, use, **options):
        return pp.make_block_pulse(np.radians(degrees), duration=2e-4, use=use, **options)


def _noise(random, shape):
    return random.standard_normal(shape) + 1j * random.standard_normal(shape)


def gradient_echo(lines=LINES, echoes=(1,), writer=None, **line):
    """`echoes` are the directions in which each line is read."""
    writer = writer or Writer()
    for y in lines:
        writer.excite()
        for sign in echoes:
            writer.line(y, sign=sign, **line)
    return writer


def radial(spokes=26, writer=None, echoes=1):
    writer = writer or Writer()
    for angle in np.arange(spokes) * np.pi / spokes:
        writer.excite()
        for echo in range(echoes):
            direction = np.array([np.cos(angle + echo / 20), np.sin(angle + echo / 20)])
            writer.read(-N / 2 * direction, (N / 2 - 0.5) * direction, 2 * N)
    return writer


def spiral(arms=4, turns=2.5):
    """After a noise scan. Each arm starts slowly, and its gradient ramps down after the ADC."""
    writer = Writer()
    writer.listen(2048)
    time = np.linspace(0, 1, 401)
    radius = 1.15 * time**2 / (time + 0.15)
    for arm in range(arms):
        k = N / 2 / FOV * radius * np.exp(2j * np.pi * (turns * radius + arm / arms))
        wave = np.diff(k) / SYSTEM.grad_raster_time
        wave = np.append(wave, wave[-1] * np.linspace(1, 0, 40))
        gradients = (
            pp.make_arbitrary_grad(axis, part, first=0, last=0, system=SYSTEM)
            for axis, part in zip("xy", (wave.real, wave.imag), strict=True)
        )
        writer.excite()
        writer.go_to((0, 0, 0))
        writer.seq.add_block(*gradients, pp.make_adc(200, dwell=20e-6))
    return writer


def _stale_scan():
    """The protocol has another matrix and dwell time than the sequence."""
    return cartesian_scan(np.ones((2, 8, 8), np.complex64))


def dat_of(path, readouts, stated_hash, flags=None):
    """As from an interpreter that counts its readouts as lines."""
    lines = [
        Line(data, list((flags or {}).get(n, ())), {"Lin": n}, {"MeasUID": 7})
        for n, data in enumerate(readouts)
    ]
    lines[-1].flags += ["LASTSCANINSLICE", "LASTSCANINMEAS"]
    measurement = measurement_of(_stale_scan()).changed(
        {"tSequenceFileName": "%CustomerSeq%\\pulseq"}, lines=lines
    )
    measurement.derived["tSequenceVariant"] = stated_hash
    return write_dat(path, measurement)


def converted(readouts, stated_hash=None):
    """As from siemens_to_ismrmrd, which keeps the hash only with a stylesheet of one's own."""
    header = as_siemens(_stale_scan()).header
    if stated_hash:
        parameter = ismrmrd.xsd.userParameterStringType(name="PulseqHash", value=stated_hash)
        header.userParameters = ismrmrd.xsd.userParametersType(userParameterString=[parameter])
    lines = [acquisition(data, kspace_encode_step_1=n) for n, data in enumerate(readouts)]
    return RawScan(header, lines)


def scanned(writer, folder, version="1.5", **options):
    """The `.dat` file, with its sequence beside it under another name."""
    writer.write(folder / "external.seq", version)
    return dat_of(folder / "scan.dat", writer.readouts(**options), writer.hash)
