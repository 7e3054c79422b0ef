"""Every meta attribute of ours: what carries it, and what it means. The reference lists these."""

ATTRIBUTES = {
    "PICO_Version": ("All", "The version of pico-recon."),
    "PICO_Settings": ("All", "Every setting, as JSON."),
    "PICO_Device": ("All", "Where it was computed."),
    "PICO_Vendor": ("All", "Whose conventions were applied: `siemens` or `generic`."),
    "PICO_Directions": (
        "All",
        "`scan`, or `assumed` if the raw data have no directions and the image is taken as axial.",
    ),
    "PICO_Method": ("All", "The method that made the image."),
    "PICO_Lambda": ("All", "`recon.lambda`, as it was used."),
    "PICO_Converged": ("All", "1 if the image converged, else 0."),
    "PICO_Iterations": ("All", "The image's iterations; 0 for a direct solve."),
    "PICO_NoiseSource": (
        "All",
        "`scan` for a noise scan, `upstream` for whitened data, or `estimated` if the level comes "
        "from the data.",
    ),
    "PICO_UnexplainedSignal": (
        "All",
        "The share of the signal's norm that no image explains, over the samples with at least 10 "
        "times the noise power. It is blind where the data only just determine the image, as with "
        "one coil.",
    ),
    "PICO_TimeSegments": (
        "All",
        "The time segments of the off-resonance correction; 0 without one.",
    ),
    "PICO_Acceleration": ("All, on a Cartesian grid", "R."),
    "PICO_Components": ("All, with a basis", "The number of its components."),
    "PICO_MultibandFactor": ("All, of simultaneous slices", "Their number."),
    "PICO_MultibandShift": (
        "All, of simultaneous slices",
        "Their CAIPI shift, as a share of the field of view.",
    ),
    "PICO_GradientDelay": (
        "All, if one was measured",
        "The delay by which the trajectory was moved, in samples: xx, yy and xy, and for 3D "
        "spokes also zz, xz and yz.",
    ),
    "PICO_Counters": (
        "All, if there are any",
        "Further counters of the frame, such as `segment 2`.",
    ),
    "PICO_Pattern": ("All, from `compare`", "The trial's sampling."),
    "PICO_Warning": ("All, if there are any", "The text of each warning."),
    "PICO_WarningCode": ("All, if there are any", "The code of each warning, in the same order."),
    "PICO_Estimator": (
        "Maps",
        "How the map was found. The response map has its own estimator, samples and error.",
    ),
    "PICO_Samples": ("Maps", "The number of probes or replicas."),
    "PICO_EstimatedError": ("Maps", "The map's estimated error, as a fraction; 0 if it is exact."),
    "PICO_StoppedBy": (
        "Maps",
        "`exact`, `target`, `samples` or `method_limit`; or early: `stalled`, `sample_budget` or "
        "`time_budget`.",
    ),
    "PICO_Smoothed": ("Maps", "1 if the map was smoothed, else 0."),
    "PICO_NoiseModel": (
        "Maps",
        "`linear`; or for another method `first-order`, or `nonlinear` if the map comes from "
        "replicas.",
    ),
    "PICO_Leakage": ("Maps of simultaneous slices", "The share of signal from the other slices."),
    "PICO_Regions": ("The SNR map, with labels", "The regions' figures and CNRs, as JSON."),
    "PICO_FitModel": (
        "Fits",
        "`fit.model`. Their other attributes are those of the frame whose map has the largest "
        "error.",
    ),
    "PICO_FitTimes": ("Fits", "The times that were fitted, in ms."),
    "PICO_Unit": ("Fits", "The unit of the pixels."),
    "PICO_ChannelNames": (
        "The first image",
        "The channels' names. This and the next two are absent for data that were whitened "
        "upstream.",
    ),
    "PICO_ChannelNoise": ("The first image", "The standard deviation of each channel's noise."),
    "PICO_ChannelCorrelation": (
        "The first image",
        "The rows of the magnitude of the channels' correlation matrix.",
    ),
    "PICO_Completeness": (
        "The output",
        "JSON: `whole` if nothing is missing; `stopped` if the run was; the number of `losses`; "
        "and the first ten as `missing`. It is an attribute of `/dataset`, a key of the sidecar, "
        "or in DICOM's private element (0077,1001). A stream that is not whole has it as a text "
        "message before its end.",
    ),
    "PICO_Part": (
        "A NIfTI sidecar",
        "Its `stack`, the number of `stacks`, and its `series`. `--overwrite` goes by it.",
    ),
}
