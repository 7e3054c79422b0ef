"""A scan's ISMRMRD header, with the encoding and the times of its sequence for the protocol's."""

import itertools
from xml.etree import ElementTree

import numpy as np

from ...base.text import xml_body
from ...scan.header import EpiTiming, Space
from ..twix.elements import Children, element, parameter, xyz
from .loops import echo_time, shot_of
from .plan import Entry, Plan
from .space import SampledSpace

_LOOPS = ("average", "slice", "contrast", "phase", "repetition", "set")
_AFTER_SEQUENCE_PARAMETERS = ("userparameters", "waveforminformation")
_SPIN_ECHO = 1e-4  # s; an echo this near to the spin echo has lost nothing to T2*


def document_with(document: bytes, plan: Plan, passes: int) -> bytes:
    """`document` has been parsed before. The scanner has played the sequence `passes` times."""
    root = ElementTree.fromstring(xml_body(document))
    for one in root.iter():
        one.tag = one.tag.rpartition("}")[2]
    kept = [one for one in root if one.tag.lower() not in ("encoding", "sequenceparameters")]
    last = [one for one in kept if one.tag.lower() in _AFTER_SEQUENCE_PARAMETERS]
    root[:] = [
        *(one for one in kept if one not in last),
        *(element("encoding", _encoding(plan, n, passes)) for n in range(len(plan.spaces))),
        element("sequenceParameters", _sequence_parameters(plan)),
        *last,
    ]
    root.attrib = {"xmlns": "http://www.ismrm.org/ISMRMRD"}
    return bytes(ElementTree.tostring(root, "utf-8", xml_declaration=True))


def _encoding(plan: Plan, number: int, passes: int) -> Children:
    space = plan.spaces[number]
    entries = [e for e in plan.entries if e.is_in_a_frame and e.counters.encoding == number]
    lines = [entry for entry in plan.first_image if entry.is_imaging]
    return [
        ("encodedSpace", _space(space.encoded)),
        ("reconSpace", _space(space.image)),
        ("encodingLimits", _limits(entries, space, passes)),
        ("trajectory", "epi" if space.epi else "cartesian" if space.has_lines else "other"),
        ("trajectoryDescription", _epi_timing(space.epi) if space.epi else None),
        ("parallelImaging", _parallel_imaging(lines, plan.calibrates_apart)),
    ]


def _space(space: Space) -> Children:
    return [("matrixSize", xyz(space.matrix[::-1])), ("fieldOfView_mm", xyz(space.fov[::-1]))]


def _limits(entries: list[Entry], space: SampledSpace, passes: int) -> Children:
    def limit(first: int, last: int, centre: int) -> Children:
        return [("minimum", first), ("maximum", last), ("center", centre)]

    limits = []
    for number in (1, 2):
        axis, steps = (
            space.axes[number],
            [entry.counters.named(f"step_{number}") for entry in entries],
        )
        first, last, gap = min(steps), max(steps), _widest_gap(steps)
        if axis.lattice:  # undersampled lines stop up to one of their gaps short of the matrix
            first = 0 if first < gap else first
            last = axis.size - 1 if 0 < axis.size - 1 - last < gap else last
        limits.append((f"kspace_encoding_step_{number}", limit(first, last, -axis.first)))
    for name in _LOOPS:
        values = [entry.counters.named(name) for entry in entries]
        last = (max(values) + 1) * (passes if name == "repetition" else 1) - 1
        limits.append((name, limit(min(values), last, 0)))
    return limits


def _widest_gap(steps: list[int]) -> int:
    return int(np.diff(np.unique(steps)).max(initial=1))


def _epi_timing(timing: EpiTiming) -> Children:
    times = {
        "rampUpTime": timing.ramp_up,
        "flatTopTime": timing.flat_top,
        "rampDownTime": timing.ramp_down,
        "acqDelayTime": timing.delay or 0.0,
        "dwellTime": timing.dwell,
    }
    return [
        ("identifier", "ConventionalEPI"),
        ("userParameterLong", parameter("numSamples", timing.samples)),
        *(("userParameterDouble", parameter(name, float(time))) for name, time in times.items()),
    ]


def _parallel_imaging(lines: list[Entry], is_apart: bool) -> Children:
    rows = [e.counters.step_1 for e in lines if e.counters.step_2 == lines[0].counters.step_2]
    factors = [
        ("kspace_encoding_step_1", _widest_gap(rows)),
        ("kspace_encoding_step_2", _widest_gap([entry.counters.step_2 for entry in lines])),
    ]
    mode = "separate" if is_apart else "embedded"
    return [("accelerationFactor", factors), ("calibrationMode", mode)]


def _sequence_parameters(plan: Plan) -> Children:
    """In ms. Each contrast's times are those of its ADC that comes nearest to k = 0."""
    imaging = [entry for entry in plan.entries if entry.is_imaging]
    outermost_first = sorted(imaging, key=lambda e: -np.linalg.norm(e.adc.k, axis=1).min())
    central = {entry.counters.contrast: entry.adc for entry in outermost_first}
    contrasts = [central.get(number) for number in range(max(central) + 1)]
    shots = [shot_of(adc) for adc in central.values()]
    is_inverted = any(shot.inversion_time for shot in shots)
    angles = {round(shot.flip_angle, 1) for shot in shots}
    are_spin_echoes = all(
        adc.refocusings and abs(echo_time(adc) - adc.spin_echo) < _SPIN_ECHO
        for adc in central.values()
    )

    of_a_slice = [e for e in imaging if e.counters.slice == imaging[0].counters.slice]
    excitations = np.unique([shot_of(entry.adc).time for entry in of_a_slice])
    spacings = [
        later.adc.start - entry.adc.start
        for entry, later in itertools.pairwise(imaging)
        if entry.adc.shot == later.adc.shot
    ]
    return [
        ("TR", _ms(np.median(np.diff(excitations))) if len(excitations) > 1 else None),
        *(("TE", _ms(echo_time(adc)) if adc else 0) for adc in contrasts),
        *(("TI", _ms(shot_of(a).inversion_time) if a else 0) for a in contrasts if is_inverted),
        ("flipAngle_deg", angles.pop() if len(angles) == 1 else None),
        ("sequence_type", "SpinEcho" if are_spin_echoes else "GradientEcho"),
        ("echo_spacing", _ms(np.median(spacings)) if spacings else None),
    ]


def _ms(seconds: float) -> float:
    return round(1000 * float(seconds), 4)
