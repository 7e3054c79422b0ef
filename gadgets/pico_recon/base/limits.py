"""The largest input that is accepted. Each limit is checked before anything is allocated."""

from .errors import InputError

CHANNELS = 256
MATRIX = 4096  # along one axis
VOXELS = 1 << 29
SMALL_MATRIX = 1 << 20  # voxels, which are allocated however few samples there are
VOXELS_PER_SAMPLE = 1000  # of a larger one: zero filling of 32 along both axes of a slice
READOUT_SAMPLES = 65_535  # the format's own limit
TRAJECTORY_COLUMNS = 16
TEXT_BYTES = 16 << 20  # a header, a configuration or a text message
SMALL_BYTES = 16 << 20  # of an array, which are allocated however little of it a file holds
PACKING = 200  # beyond that, its size over what is stored; only constant values compress so well
MESSAGE_BYTES = 64 << 30  # a bucket or a buffer
READOUTS = 50_000_000  # in a file or a message
REGIONS = 128  # each takes a solve, and each pair a figure
COMPONENTS = 32  # of a basis; a product costs their square
SIMULTANEOUS_SLICES = 8  # the multiband factor
SEQUENCE_BYTES = 64 << 20  # of a Pulseq file
SEQUENCE_BLOCKS = 2_000_000
SEQUENCE_SECONDS = 24 * 3600
SEQUENCE_SAMPLES = 1 << 26  # of all its ADCs, and of all its shapes; 256³ oversampled has half
SHAPE_SAMPLES = 1 << 20  # of one shape or ADC: a second of RF
PLAYED_SAMPLES = 1 << 29  # of its shapes, counted in every block that plays them
SMALL_SEQUENCE = 1 << 22  # samples of either kind, which a file may claim however short it is
SAMPLES_PER_BYTE = 1000  # of a longer one; a block that plays 30,000 takes about 30 bytes
BLOCK_EXTENSIONS = 64  # labels and triggers in one block
JOBS = 256  # local workers, each of which holds torch in memory
SETTINGS_BYTES = 1 << 20
CONNECTIONS = 256  # open at once; with their temporary files, half the usual limit of open files
PEER_SECONDS = 300.0  # the longest time budget that a peer may ask for
PEER_ITERATIONS = 2000
OPENING_SECONDS = 30.0  # before a connection's first byte
IDLE_SECONDS = 600.0  # of silence on a connection; a scan may wait for contrast or a breath


def check(what: str, value: float, limit: int) -> None:
    if not value <= limit:
        raise InputError(f"{what} is {value:,.0f}, above the limit of {limit:,}")


def check_stored(what: str, claimed: int, stored: int) -> None:
    """Refuse measured values that a file claims, but is far too small to hold. In bytes."""
    if claimed > max(SMALL_BYTES, PACKING * stored):
        raise InputError(f"{what} claims {claimed:,} bytes, but the file stores only {stored:,}")
