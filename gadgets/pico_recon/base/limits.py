"""The largest input that is accepted. Each limit is checked before anything is allocated.

The text below each limit is its row in the reference.
"""

from .errors import InputError

CHANNELS = 256
"""Receive channels."""
MATRIX = 4096
"""Voxels along one axis. A Cartesian readout may have four times as many samples."""
VOXELS = 1 << 29
"""Voxels in a frame."""
SMALL_MATRIX = 1 << 20
"""Voxels of a small matrix, which is accepted however few samples there are."""
VOXELS_PER_SAMPLE = 1000
"""Voxels for each sample of a larger matrix: zero filling of 32 along both axes of a slice."""
READOUT_SAMPLES = 65_535
"""Samples in a readout, which is ISMRMRD's own limit."""
TRAJECTORY_COLUMNS = 16
"""Columns of a trajectory."""
TEXT_BYTES = 16 << 20
"""A header, a configuration or a text message."""
SMALL_BYTES = 16 << 20
"""A basis; or a small array, which is accepted however little of it a file stores."""
PACKING = 200
"""A larger array's size over what its file stores. Only constant values compress so well."""
MESSAGE_BYTES = 64 << 30
"""A bucket or a buffer from Gadgetron."""
READOUTS = 50_000_000
"""Readouts in a file or a message."""
REGIONS = 128
"""Regions. Each takes a solve, and each pair a figure."""
COMPONENTS = 32
"""Components of a basis. Time grows with their square."""
SIMULTANEOUS_SLICES = 8
"""Simultaneous slices."""
SEQUENCE_BYTES = 64 << 20
"""A Pulseq file."""
SEQUENCE_BLOCKS = 2_000_000
"""Blocks in a sequence."""
SEQUENCE_SECONDS = 24 * 3600
"""A sequence's duration."""
SEQUENCE_SAMPLES = 1 << 26
"""Samples in all its ADCs, and in all its shapes. An oversampled 256³ scan has half as many."""
SHAPE_SAMPLES = 1 << 20
"""Samples in one shape or ADC: a second of RF."""
PLAYED_SAMPLES = 1 << 29
"""Samples of its shapes, counted in every block that plays them."""
SMALL_SEQUENCE = 1 << 22
"""Samples of a small sequence, which is accepted however short its file is."""
SAMPLES_PER_BYTE = 1000
"""Samples for each byte of a larger sequence. A block that plays 30,000 takes about 30 bytes."""
BLOCK_EXTENSIONS = 64
"""Labels and triggers in one block."""
JOBS = 256
"""Local workers for `--jobs`. Each holds torch in memory."""
SETTINGS_BYTES = 1 << 20
"""A settings file, or a client's parameters."""
CONNECTIONS = 256
"""Open connections. With their temporary files, that is half the usual limit of open files."""
PEER_SECONDS = 300.0
"""The time budget or timeout that a client may ask for, unless the server's own is longer."""
PEER_ITERATIONS = 2000
"""Iterations that a client may ask for, unless the server's own are more."""
OPENING_SECONDS = 30.0
"""Silence before a connection's first byte."""
IDLE_SECONDS = 600.0
"""Later silence, unless `--idle-timeout` is given. A scan may wait for contrast or a breath."""


def check(what: str, value: float, limit: int) -> None:
    if not value <= limit:
        raise InputError(f"{what} is {value:,.0f}, above the limit of {limit:,}")


def check_stored(what: str, claimed: int, stored: int) -> None:
    """Refuse measured values that a file claims, but is far too small to hold. In bytes."""
    if claimed > max(SMALL_BYTES, PACKING * stored):
        raise InputError(f"{what} claims {claimed:,} bytes, but the file stores only {stored:,}")
