"""What a vendor's scanners and converter do differently from the ISMRMRD standard.

The header's `systemVendor` chooses, unless `input.vendor` is set. Siemens' partition axis is left
as the file states it, although mrpro reverses it. A trajectory's signs depend on the program that
attached it.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Vendor:
    """A vendor's departures from ISMRMRD. The defaults follow the standard."""

    name: str = "generic"
    # The axes of an inverse FFT that run against read_dir (x), phase_dir (y) or slice_dir (z).
    reversed_axes: str = ""
    # Imaging lines may carry the flag of a surface-coil correction scan.
    flags_images_as_surface_coil: bool = False
    # The header's limits may count one segment more than the scan has.
    announces_extra_segment: bool = False
    # Every echo states the dwell time of the first.
    repeats_first_dwell_time: bool = False
    # A Pulseq sequence leaves the matrix of its protocol in the header.
    may_state_another_matrix: bool = False
    # An EPI view is moved along the readout by a frequency that is constant even on the ramps.
    shifts_epi_by_frequency: bool = False
    # A multiband series begins with each slice alone, in lines that have no flag.
    repeats_slices_alone: bool = False
    # How many of the first entries of idx.user count loops of the sequence.
    user_loops: int = 0


GENERIC = Vendor()

# As siemens_to_ismrmrd 1.2.13 writes it. The reversal of x and y was measured against the scanner's
# own images; no 3D scan was at hand to measure z.
SIEMENS = Vendor(
    name="siemens",
    reversed_axes="xy",
    flags_images_as_surface_coil=True,  # the converter's name for the bit RAWDATACORRECTION
    announces_extra_segment=True,
    repeats_first_dwell_time=True,
    may_state_another_matrix=True,
    shifts_epi_by_frequency=True,
    repeats_slices_alone=True,
    user_loops=5,  # Ida to Ide
)


def vendor_named(name: str) -> Vendor:
    """The vendor for the header's systemVendor, such as "Siemens Healthineers"."""
    return SIEMENS if "siemens" in name.lower() else GENERIC
