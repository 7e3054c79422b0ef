"""Ready-made noisy scans of the phantom."""

from .kspace import along, on_grid, spiral
from .objects import channel_covariance, loop_coils, phantom
from .scans import NOISE_LEVEL, RawScan, cartesian_scan, trajectory_scan


def cartesian_example(size: int, coils: int, acceleration: int) -> RawScan:
    """With readout oversampling and 24 calibration lines."""
    shape = (size, size)
    kspace = on_grid(phantom(shape) * loop_coils(coils, shape), (size, 2 * size))
    scan = cartesian_scan(kspace, None, 24, shape, (1, acceleration))
    return _named(scan, "Cartesian phantom").with_noise(channel_covariance(coils, NOISE_LEVEL))


def spiral_example(size: int, coils: int, acceleration: int) -> RawScan:
    """Every `acceleration`-th of 24 interleaves."""
    shape = (size, size)
    trajectory = spiral(size, 24, size * size // 12)[::acceleration]
    data = along(trajectory, phantom(shape) * loop_coils(coils, shape))
    scan = trajectory_scan(data, trajectory, shape)
    return _named(scan, "Spiral phantom").with_noise(channel_covariance(coils, NOISE_LEVEL))


def _named(scan: RawScan, protocol: str) -> RawScan:
    """For the title of its report."""
    scan.header.measurementInformation.protocolName = protocol
    scan.header.acquisitionSystemInformation.systemModel = "a simulated scanner"
    return scan
