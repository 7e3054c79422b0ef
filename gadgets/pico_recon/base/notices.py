"""Warnings, each with a code that programs can rely on. The text may change between releases."""

import enum
from collections.abc import Iterable
from dataclasses import dataclass


@enum.unique
class Code(enum.Enum):
    """A code is published as its name in lower case. Its value is what it means, and what to do."""

    # Noise
    NOISE_ESTIMATED = (
        "There are no noise data, so the noise is estimated from the scan.",
        "The text gives the likely range of the true SNR. For a firm one, give a noise scan.",
    )
    NOISE_HOLDS_SIGNAL = (
        "Signal could not be kept out of the estimated noise, so SNR may be too low.",
        "Give a noise scan.",
    )
    NOISE_ABSENT = (
        "There are no noise data, and the scan seems to hold no noise at all.",
        "Do not use its SNR. For a simulation, give the noise that you want mapped.",
    )
    NOISE_RESCALED = (
        "The data show another noise level than the noise scan or `noise_covariance`, and theirs "
        "is taken.",
        "Check that the noise belongs to this scan. `input.check_noise=false` keeps its level.",
    )
    NOISE_MISMATCH = (
        "The data show another level than the given noise, which is kept; or the dwell time of a "
        "Siemens noise adjustment is in doubt.",
        "SNR may be wrong by the factor in the text. Check for scaling or filtering upstream.",
    )
    NOISE_SCAN_SHORT = (
        "The noise scan has so few samples that SNR is overstated by over 6%.",
        "Acquire a longer one.",
    )
    NOISE_NOT_FINITE = (
        "Some noise readouts hold NaN, and are left out.",
        "Check the converter.",
    )
    NOISE_BURST = (
        "Some noise readouts have far more power than the others, and are left out.",
        "Look for interference. If the imaging readouts have it too, SNR is overstated.",
    )
    NOISE_BANDWIDTH_ASSUMED = (
        "NoiseAdjustGadget had to assume the receiver's noise bandwidth, so SNR may be 11% too "
        "low.",
        "Put `relativeReceiverNoiseBandwidth` in the header.",
    )
    DWELL_TIME_ZERO = (
        "A dwell time is 0, so those of noise and image are taken as equal.",
        "If they differ, have the converter write `sample_time_us`.",
    )
    ECHO_NOISE_RESCALED = (
        "A later echo has another noise level than its dwell time implies, and its own is taken.",
        "Nothing, if that echo has another bandwidth.",
    )
    ECHO_NOISE_UNCHECKED = (
        "A later echo's noise could not be measured, so it is taken to have the first one's "
        "bandwidth.",
        "Check that in the protocol before you use its SNR.",
    )
    CHANNEL_DEAD = (
        "A channel has no noise, and is left out; or it is silent or holds only noise in a "
        "frame's readouts, and is used all the same.",
        "Check the coil and its plug, and repeat the scan.",
    )
    CHANNEL_NOISE_LEVEL = (
        "A channel has over 3 times, or under a third of, the median noise; or a frame shows over "
        "2.2 times its noise in the noise scan.",
        "Check the coil. In the second case, SNR near it is overstated.",
    )
    CHANNEL_DUPLICATED = (
        "A channel repeats another. After NoiseAdjustGadget, a dead channel looks like this too.",
        "Check the coil and the converter. Remove the channel, or repeat the scan.",
    )
    # The samples
    SAMPLES_CLIPPED = (
        "The largest samples of k-space are cut off, so contrast and SNR are wrong.",
        "Lower the receiver's gain.",
    )
    SPIKE = (
        "Samples stand far above their neighbours in k-space, and lay stripes over the image.",
        "Repeat the scan. The maps do not show the stripes.",
    )
    # The header and the sampling
    HEADER_INCOMPLETE = (
        "A size, a limit or the multiband factor is missing, and is taken from the data.",
        "Check the image's size. For simultaneous slices, set `multiband.factor`.",
    )
    HEADER_OVERRULED = (
        "The header's matrix contradicts the data, which decide.",
        "Check the field of view.",
    )
    GEOMETRY_UNKNOWN = (
        "The format holds no position or directions, so those of the output are nominal.",
        "Do not tell left from right by this image.",
    )
    OVERSAMPLING_GUESSED = (
        "The readouts' length leaves their oversampling in doubt.",
        "Check the image's width.",
    )
    SAMPLES_LEFT_OUT = (
        "Lines or samples lie outside the matrix, or a Pulseq sequence has navigators without a "
        "label.",
        "If they belong in the image, correct the header's matrix or the sequence's labels.",
    )
    KSPACE_MOVED = (
        "K-space is shifted to fit the matrix, which only adds a phase ramp.",
        "Nothing, unless you use the phase.",
    )
    TRAJECTORY_UNEVEN = (
        "The trajectory reaches much further along one axis than the other.",
        "If it should not, correct the header's `encodedSpace`.",
    )
    TRAJECTORY_MISSING = (
        "A BART file is taken as Cartesian, but does not look so.",
        "Give `--trajectory`.",
    )
    SEQUENCE_UNCERTAIN = (
        "A Pulseq scan states no hash, its data speak against the gradients, or its view is "
        "shifted under a varying gradient.",
        "Check that this is the sequence that was run, and look for blurring.",
    )
    WEIGHTS_EQUAL = (
        "The density weights that came with the data are all equal, which can blur the image.",
        "Leave that column out, to have them computed.",
    )
    DELAY_UNKNOWN = (
        "The spokes or EPI lines do not show their gradient delay, so the trajectory is followed "
        "as it is.",
        "Look for streaks or a ghost. Give a measured trajectory if you have one.",
    )
    BIPOLAR_LINES = (
        "Lines were read in both directions, and nothing is corrected between them.",
        "Look for a ghost.",
    )
    GAIN_UNKNOWN = (
        "Some lines are flagged for a gain or a sign that the file does not hold.",
        "Compare with the scanner's image before you use the maps.",
    )
    RAMP_TIMES_MISSING = (
        "The header of an EPI scan has no ramp times, so its samples are taken as evenly spaced.",
        "If it sampled on the ramps, convert it again with those times.",
    )
    PHASE_CORRECTION_MISSING = (
        "EPI has no phase-correction lines, and the data do not show the correction, so the ghost "
        "stays.",
        "Acquire phase-correction lines.",
    )
    GHOST_UNCERTAIN = (
        "EPI's ghost was corrected from the data, but some may be left, or the object be moved "
        "along y.",
        "Look at the image, or acquire phase-correction lines.",
    )
    FIELD_MAP_UNUSED = (
        "A field map cannot serve this frame, so off-resonance is not corrected.",
        "Mend the cause that the text names.",
    )
    FIELD_MAP_WORSE = (
        "The field map raises the residual.",
        "Check its sign, that it is in Hz, and for segmented EPI `input.echo_time_shifting`.",
    )
    # Frames
    LINES_MISSING = (
        "A frame lacks lines that the header or other frames have; or whole frames of a stopped "
        "scan or of a basis are absent.",
        "Check that the scan and the file are whole.",
    )
    LATE_READOUTS = (
        "Readouts of a stream came after their frame had left, and form one of their own.",
        "Correct the header's limits, or reconstruct from an HDF5 file.",
    )
    FRAMES_SPLIT = (
        "A user counter repeats every line, so each of its values is a frame; or the echo counter "
        "stays 0, and the repeats of a line are taken as echoes.",
        "Check that these are the frames that you meant.",
    )
    REPEATS_DIFFER = (
        "Lines that are averaged differ by far more than their noise.",
        "Look for motion. If they are separate images, set `input.frame_counter`.",
    )
    # Coil maps
    CALIBRATION_NOT_FINITE = (
        "Some calibration lines hold NaN, and are left out.",
        "Check the converter, and look for aliases.",
    )
    CALIBRATION_UNDERSAMPLED = (
        "The centre of k-space is too sparse for good coil maps.",
        "Acquire calibration lines, or give `--coil-maps`.",
    )
    CALIBRATION_EMPTY = (
        "The calibration data show no object, so the coil maps are arbitrary.",
        "Nothing, if the slice lies beyond the object.",
    )
    CALIBRATION_ELSEWHERE = (
        "The calibration scan is turned, or lies in another slice.",
        "Acquire it with the image's position and orientation.",
    )
    COIL_MAPS_SHARED = (
        "One set of given coil maps serves every slice.",
        "Give maps for each slice, along z.",
    )
    # Simultaneous slices
    SHIFT_UNCERTAIN = (
        "The data do not settle the CAIPI shift of simultaneous slices.",
        "Check the image, and set `multiband.shift`.",
    )
    SLICE_LEAKAGE = (
        "Over 10% of a slice's signal leaks in from the others of its group.",
        "Lower `recon.lambda` or the acceleration.",
    )
    # The image and its maps
    LAMBDA_RAISED = (
        "The coils cannot unfold the sampling without regularisation, or only with a median g "
        "above 10, so λ is raised to 0.01.",
        "Quote λ with g. `recon.lambda=0` gives the classical g, where there is one.",
    )
    UNDERDETERMINED = (
        "R, times the unknowns for each voxel, exceeds the number of coils. Aliases stay in the "
        "image, and the SNR does not show them.",
        "Lower the acceleration, or use more coils.",
    )
    UNFOLDING_POOR = (
        "The coils can hardly tell some voxels from their aliases, so the image is mostly noise "
        "there.",
        "Raise `recon.lambda`, or lower the acceleration.",
    )
    NOT_CONVERGED = (
        "The image did not converge, so the maps do not describe it exactly.",
        "Raise `recon.lambda` or `recon.max_iterations`.",
    )
    SIGNAL_UNEXPLAINED = (
        "The model leaves much of the signal unexplained, so the image has errors that the maps "
        "do not show.",
        "Look for motion, wrong coil maps or a wrong trajectory. For an object larger than the "
        "field of view, set `coils.sets=2`.",
    )
    CENTRAL_GAP = (
        "The coils cannot fill a gap at the centre of k-space, so the image is poor.",
        "Sample the centre, or set `recon.use_calibration_lines` if those lines fill it.",
    )
    RESPONSE_LOW = (
        "Regularisation leaves a point under 80% of its fully sampled height, on average.",
        "Map it with `output.response`. A lower `recon.lambda` restores some resolution.",
    )
    NO_RESPONSE = (
        "The response map was asked for, but the method is not linear, is your own, or has "
        "several components.",
        "Judge the resolution by the image, or use plain SENSE.",
    )
    NO_REGIONS = (
        "The regions' figures could not be found. The maps are there.",
        "Mend the cause that the text names.",
    )
    REGION_FAINT = (
        "Over a quarter of a region has an SNR below 3 or no coil maps, so its figures do not "
        "hold.",
        "Draw it in brighter tissue.",
    )
    GRADIENT_WRONG = (
        "In `noise_map`: torch's gradient of the function is not its true one, so replicas are "
        "used, which is slower.",
        "Look for `detach`, `no_grad`, NumPy, rounding or a custom backward.",
    )
    METHOD_SCALE = (
        "Your method's image is not on the scale of the data, so g is meaningless. With a "
        "constant factor, SNR is still right.",
        "Return an image whose `encoding.forward` fits `kspace`. `bart pics` needs `-S`.",
    )
    METHOD_RANDOM = (
        "Your method gives another image each time, so the maps hold its own randomness.",
        "Fix its seed, put its network in eval mode, and use no warm start.",
    )
    TIME_BUDGET = (
        "The time budget stopped the probing before its target.",
        "Accept the reported error, or raise `noise_map.time_budget`.",
    )
    SAMPLE_BUDGET = (
        "The most samples that are allowed did not reach the target.",
        "Accept the reported error, or raise `noise_map.max_samples`.",
    )
    PROBING_STALLED = (
        "More probes gained little, so the map's error is above its target.",
        "Accept the reported error. `noise_map.samples` takes any number of probes.",
    )
    GPU_OUT_OF_MEMORY = (
        "The GPU ran out of memory, so smaller batches or the CPU are used.",
        "Only time is lost. Free the GPU, or set `coils.virtual`.",
    )
    GPU_FAILED = (
        "The GPU failed in another way, and the CPU is used.",
        "Run `pico-recon doctor`.",
    )
    # Fitted values
    FIT_SPARSE = (
        "Over a quarter of the voxels with an SNR above 20 have no fitted value, or no voxel has "
        "one.",
        "Check the model and the times. Do not average the few values that are left.",
    )
    FIT_POOR = (
        "The frames depart from the model by more than twice their noise, which the error bars "
        "leave out.",
        "Look for fat, motion or a second component.",
    )
    FIT_BIPOLAR = (
        "The fitted echoes were read in both directions, which biases the fit at edges and in fat.",
        "Avoid those voxels, or read every echo in one direction.",
    )
    FIT_WRAPPED = (
        "The fitted field map has jumps, beyond which it is off by a multiple of its range.",
        "Unwrap it, or use closer echoes.",
    )
    FIT_APPROXIMATE = (
        "The method is not linear, so the error bars are rough; or the fitted frames differ in λ.",
        "Use `recon.method=sense`, and set `recon.lambda`.",
    )
    # Output
    ROUNDED = (
        "A map spans too wide a range for the 12 bits of the scanner format, or the 16 of DICOM.",
        "Take figures from ISMRMRD or NIfTI output, with `output.format=float`.",
    )
    WINDOW_COARSE = (
        "A series has values too small for a window in whole numbers.",
        "Set the window by hand.",
    )
    NO_MAPS = (
        "In a report, or in Python if your method failed after its image: the frame has no maps.",
        "Read the run's log, and check that `noise_map.estimator` is not `none`.",
    )
    ALREADY_ACCELERATED = (
        "In `compare`: the scan was undersampled to begin with. R includes that.",
        "Read the image errors as against that scan, not a full one.",
    )
    REFERENCE_POOR = (
        "In `compare`: the reference image does not explain the data, so no image error is given.",
        "Judge the trials by their pictures.",
    )
    CONTRAST_NOT_MODELLED = (
        "In `compare`: a tried sequence has the scan's signal.",
        "Scale its SNR for its own contrast and voxel.",
    )

    @property
    def published(self) -> str:
        return self.name.lower()


@dataclass(frozen=True)
class Notice:
    """A warning. The name `Warning` is Python's own."""

    code: Code
    text: str


Notices = tuple[Notice, ...]


def distinct(notices: Iterable[Notice]) -> Notices:
    return tuple(dict.fromkeys(notices))


def texts(notices: Iterable[Notice]) -> tuple[str, ...]:
    return tuple(notice.text for notice in notices)


def codes(notices: Iterable[Notice]) -> tuple[str, ...]:
    return tuple(notice.code.published for notice in notices)
