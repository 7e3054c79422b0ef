"""K-space arrays as a scanner would send them, written with the `ismrmrd` package."""

import contextlib
import dataclasses
from collections.abc import Iterable
from pathlib import Path

import ismrmrd
import numpy as np
from ismrmrd import xsd
from xsdata.formats.dataclass.serializers import XmlSerializer
from xsdata.formats.dataclass.serializers.config import SerializerConfig

from ..base.arrays import Array, Shape
from ..formats.mrd.messages import Message, pack
from .kspace import on_grid

DWELL = 4.0  # µs
NOISE_DWELL = 10.0  # µs
NOISE_LEVEL = 0.004  # an SNR of about 100 in the phantom
VOXEL = 2.0  # mm
_NOISE_READOUT = 256  # samples


@dataclasses.dataclass
class RawScan:
    header: xsd.ismrmrdHeader
    acquisitions: list[ismrmrd.Acquisition]

    @property
    def xml(self) -> bytes:
        # ismrmrd 1.14's own ToXML fails with later versions of xsdata.
        serializer = XmlSerializer(config=SerializerConfig(encoding="utf-8"))
        return serializer.render(self.header, {None: "http://www.ismrm.org/ISMRMRD"}).encode()

    @property
    def imaging(self) -> list[ismrmrd.Acquisition]:
        return [a for a in self.acquisitions if not a.is_flag_set(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)]

    def write(self, path: Path) -> Path:
        with ismrmrd.File(str(path), "w") as file:
            file["dataset"].acquisitions = self.acquisitions
        with contextlib.closing(ismrmrd.Dataset(str(path), "dataset")) as dataset:
            dataset.write_xml_header(self.xml)
        return path

    def stream(self) -> bytes:
        """The header, the acquisitions and CLOSE, as MRD messages."""
        body = (pack(Message.ACQUISITION) + a.to_bytes() for a in self.acquisitions)
        return pack(Message.HEADER, self.xml) + b"".join(body) + pack(Message.CLOSE)

    def repeated(self, count: int, counter: str = "repetition") -> "RawScan":
        """The same readouts for each of `count` repetitions, slices, contrasts or averages."""
        copies = [
            copy_of(a, None, None, **{counter: n}) for n in range(count) for a in self.acquisitions
        ]
        encoding = self.header.encoding[0]
        limits = dataclasses.replace(encoding.encodingLimits, **{counter: _limit(count, 0)})
        encoding = dataclasses.replace(encoding, encodingLimits=limits)
        return RawScan(dataclasses.replace(self.header, encoding=[encoding]), copies)

    def with_noise(self, covariance: Array, seed: int = 0, noise_readouts: int = 32) -> "RawScan":
        """Add noise of `covariance` to each sample, after a noise scan of a longer dwell time."""
        random, root = np.random.default_rng(seed), np.linalg.cholesky(covariance / 2)

        def noise(samples: int) -> Array:
            drawn: Array = root @ random.standard_normal((len(root), 2 * samples)).view(complex)
            return drawn

        dwell = self.acquisitions[-1].sample_time_us or DWELL
        first = [
            acquisition(noise(_NOISE_READOUT) * np.sqrt(dwell / NOISE_DWELL))
            for _ in range(noise_readouts)
        ]
        for readout in first:
            readout.sample_time_us = NOISE_DWELL
            readout.set_flag(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
        noisy = [copy_of(a, a.data + noise(a.number_of_samples)) for a in self.acquisitions]
        return RawScan(self.header, first + noisy)


def cartesian_scan(
    kspace: Array,
    mask: Array | None = None,
    calibration: int = 0,
    image_shape: Shape | None = None,
    acceleration: tuple[int, int] = (1, 1),
) -> RawScan:
    """The lines of `kspace` (coil, [z,] y, x) in `mask` ([z,] y), else in an (Rz, Ry) lattice.

    The `calibration` central lines along each axis are embedded calibration.
    """
    shape = (1, *kspace.shape[1:])[-3:]
    kspace = kspace.reshape(-1, *shape)
    z, y = np.indices(shape[:2]) - np.array(shape[:2])[:, None, None] // 2
    lattice = (z % acceleration[0] == 0) & (y % acceleration[1] == 0)
    imaging = lattice if mask is None else mask.reshape(shape[:2])
    central = (np.abs(z + 0.5) < calibration / 2) & (np.abs(y + 0.5) < calibration / 2)
    readouts = []
    for partition, line in np.argwhere(imaging | central):
        readout = acquisition(
            kspace[:, partition, line], kspace_encode_step_2=partition, kspace_encode_step_1=line
        )
        if central[partition, line]:
            readout.set_flag(
                ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING
                if imaging[partition, line]
                else ismrmrd.ACQ_IS_PARALLEL_CALIBRATION
            )
        readouts.append(readout)
    header = _header(len(kspace), shape, image_shape or shape, shape[:2], "cartesian")
    header.encoding[0].parallelImaging = xsd.parallelImagingType(
        accelerationFactor=xsd.accelerationFactorType(
            kspace_encoding_step_1=acceleration[1], kspace_encoding_step_2=acceleration[0]
        ),
        calibrationMode=xsd.calibrationModeType.EMBEDDED,
    )
    return _flagged(header, readouts)


def trajectory_scan(data: Array, trajectory: Array, shape: Shape, dwell: float = DWELL) -> RawScan:
    """`data` is (coil, readout, sample), `trajectory` (readout, sample, column), `dwell` µs."""
    readouts = [
        acquisition(data[:, n], k, kspace_encode_step_1=n) for n, k in enumerate(trajectory)
    ]
    for readout in readouts:
        readout.sample_time_us = dwell
    return _flagged(_header(len(data), shape, shape, (1, len(trajectory)), "other"), readouts)


def dual_echo_scan(
    coil_images: Array, field_map: Array, echo_times: tuple[float, float]
) -> RawScan:
    """Two fully sampled gradient echoes. `field_map` is in Hz, and the `echo_times` in ms."""
    echoes = [
        cartesian_scan(on_grid(coil_images * np.exp(-2j * np.pi * field_map * time / 1000)))
        for time in echo_times
    ]
    header = echoes[0].repeated(2, "contrast").header
    header.sequenceParameters = xsd.sequenceParametersType(TE=list(echo_times))
    readouts = [copy_of(a, contrast=n) for n, echo in enumerate(echoes) for a in echo.acquisitions]
    return RawScan(header, readouts)


def acquisition(
    data: Array, trajectory: Array | None = None, **counters: int
) -> ismrmrd.Acquisition:
    """A symmetric echo (channel, sample) in an axial slice."""
    head = ismrmrd.AcquisitionHeader(version=1, sample_time_us=DWELL)
    head.center_sample = data.shape[1] // 2
    head.read_dir[0] = head.phase_dir[1] = head.slice_dir[2] = 1
    return copy_of(ismrmrd.Acquisition(head), data, trajectory, **counters)


def copy_of(
    original: ismrmrd.Acquisition,
    data: Array | None = None,
    trajectory: Array | None = None,
    **counters: int,
) -> ismrmrd.Acquisition:
    data = original.data if data is None else data
    trajectory = original.traj if trajectory is None else trajectory
    head = ismrmrd.AcquisitionHeader.from_buffer_copy(original.getHead())
    head.active_channels = head.available_channels = len(data)
    head.number_of_samples, head.trajectory_dimensions = data.shape[1], trajectory.shape[1]
    for name, value in counters.items():
        setattr(head.idx, name, value)
    copy = ismrmrd.Acquisition(head)
    copy.data[:] = data
    if trajectory.size:
        copy.traj[:] = trajectory
    return copy


def _flagged(header: xsd.ismrmrdHeader, readouts: Iterable[ismrmrd.Acquisition]) -> RawScan:
    """A scan whose first and last readouts are flagged as those of the slice."""
    scan = RawScan(header, list(readouts))
    scan.acquisitions[0].set_flag(ismrmrd.ACQ_FIRST_IN_SLICE)
    scan.acquisitions[-1].set_flag(ismrmrd.ACQ_LAST_IN_SLICE)
    return scan


def _limit(count: int, centre: int) -> xsd.limitType:
    return xsd.limitType(minimum=0, maximum=count - 1, center=centre)


def _space(shape: Shape) -> xsd.encodingSpaceType:
    z, y, x = (1, *shape)[-3:]
    return xsd.encodingSpaceType(
        matrixSize=xsd.matrixSizeType(x=x, y=y, z=z),
        fieldOfView_mm=xsd.fieldOfViewMm(x=x * VOXEL, y=y * VOXEL, z=z * VOXEL),
    )


def _header(
    channels: int, encoded: Shape, image: Shape, steps: Shape, trajectory: str
) -> xsd.ismrmrdHeader:
    encoding = xsd.encodingType(
        encodedSpace=_space(encoded),
        reconSpace=_space(image),
        encodingLimits=xsd.encodingLimitsType(
            kspace_encoding_step_1=_limit(steps[1], steps[1] // 2),
            kspace_encoding_step_2=_limit(steps[0], steps[0] // 2),
        ),
        trajectory=xsd.trajectoryType(trajectory),
    )
    labels = [xsd.coilLabelType(coilNumber=n, coilName=f"C{n}") for n in range(channels)]
    return xsd.ismrmrdHeader(
        measurementInformation=xsd.measurementInformationType(
            measurementID="0_0_0_1", patientPosition=xsd.patientPositionType.HFS
        ),
        acquisitionSystemInformation=xsd.acquisitionSystemInformationType(
            receiverChannels=channels, relativeReceiverNoiseBandwidth=1.0, coilLabel=labels
        ),
        experimentalConditions=xsd.experimentalConditionsType(H1resonanceFrequency_Hz=123_200_000),
        encoding=[encoding],
    )
