"""A Pulseq scan with what its sequence knows, or checked to need none.

No axis is reversed. For the phase axis, that puts the air in the public tutorials' phantoms
anterior, on two scanners. The other axes rest on Pulseq's own examples, which mirror every Fourier
axis and sort the slices in descending order for the scanner's reconstruction. So the scanner's own
image of a sequence without those reversals is turned by 180°.
"""

import itertools
import logging
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...base.arrays import Array
from ...base.errors import InputError, TruncatedInput
from ...base.notices import Code, Notice, Notices
from ...scan.header import Header
from ...scan.readout import (
    AUXILIARY,
    CALIBRATION,
    LAST,
    LAST_IN_MEASUREMENT,
    NAVIGATOR,
    NOISE,
    FrameKey,
    Readout,
)
from ...scan.scan import Scan
from ..mrd.header import parse_header
from .checks import contradiction, outruns_its_header, why_not_cartesian
from .document import document_with
from .finding import given_sequence, marks_of, sequence_in
from .plan import Plan, is_noise, plan_of
from .readouts import Pairing, pairing_of
from .sequence import Sequence

logger = logging.getLogger(__name__)

FOR_A_FILE = (
    "give its .seq file with --sequence, or put it beside the scan, where its hash finds it"
)
FOR_A_SERVER = "put its .seq file into the server's folder of sequences, which goes by the hash"

_WITHOUT_SEQUENCE = (
    "this Pulseq scan is taken as Cartesian, with the protocol's field of view and times, and may "
    "be turned by 180°; to be sure, %s"
)

_ENTRIES_TO_JUDGE = 1024  # more than the lines of a protocol that Pulseq has left as it was
_SHIFTED = 0.5  # voxels; a view that is moved by less is at the isocentre
_STEADY = 0.05  # the share by which the steps of a readout vary under a constant gradient


def sequence_for(document: bytes, given: Path | None, folder: Path | None) -> Sequence | None:
    """The `given` one, or else that in `folder` whose hash the header states."""
    stated = marks_of(document)[1]
    if given:
        return given_sequence(given, stated)
    return sequence_in(folder, stated) if folder and stated else None


def completed(scan: Scan, sequence: Sequence | None, advice: str) -> Scan:
    """Any other scan stays as it is. `advice` says how to give a sequence that is missing."""
    is_pulseq, stated = marks_of(scan.document)
    if sequence is not None:
        return _with_sequence(scan, sequence, is_proven=bool(stated))
    if not is_pulseq and scan.contents is not None:
        rest = iter(scan.contents)
        start = list(itertools.islice(rest, _ENTRIES_TO_JUDGE))
        scan = replace(scan, contents=itertools.chain(start, rest))
        is_pulseq = outruns_its_header(scan.header, start)
    if not is_pulseq:
        return scan
    advice += f" ({stated})" if stated else " (the scan's header states none)"
    if scan.contents is None or scan.reordered is None:
        return replace(scan, readouts=_if_cartesian(scan.readouts, advice), reordered=None)
    contents = list(scan.contents)
    next(filter(None, _if_cartesian(scan.reordered(np.arange(len(contents))), advice)), None)
    return replace(scan, contents=contents)


def as_noise(scan: Scan, sequence: Sequence) -> Scan:
    """A noise scan, with the dwell time of its sequence. The protocol's may be another."""
    dwells = {len(a.k): 1e6 * a.dwell for a in sequence.adcs if is_noise(a)}
    readouts = (r and replace(r, dwell=dwells.get(r.data.shape[1], r.dwell)) for r in scan.readouts)
    return replace(scan, readouts=readouts)


def _if_cartesian(readouts: Iterable[Readout | None], advice: str) -> Iterator[Readout | None]:
    """They are held back until the first image has ended."""
    rest, held = iter(readouts), []
    broken: TruncatedInput | None = None
    try:
        ended: FrameKey | None = None  # some scans flag many of an image's lines as its last
        for readout in filter(None, rest):
            held.append(readout)
            if readout.has(NOISE | AUXILIARY | CALIBRATION):
                continue
            key = FrameKey.of(readout.counters)
            if readout.has(LAST_IN_MEASUREMENT) or ended not in (None, key):
                break
            ended = key if readout.has(LAST) else ended
    except TruncatedInput as error:
        broken = error
    if not broken and (why := why_not_cartesian(held)):
        raise InputError(f"this Pulseq scan needs its sequence, since {why}; {advice}")
    if not all(readout.has(NOISE) or readout.trajectory.any() for readout in held):
        logger.warning(_WITHOUT_SEQUENCE, advice)
    yield from held
    del held
    if broken:
        raise broken
    yield from rest


def _with_sequence(scan: Scan, sequence: Sequence, is_proven: bool) -> Scan:
    """`is_proven` is whether the scan states the sequence's hash."""
    try:
        plan = plan_of(sequence, _fov_of(scan.header))
    except InputError as error:
        raise InputError(f"the sequence cannot be used: {error}") from None
    logger.info("Pulseq sequence %s: %d ADCs", sequence.hash, len(plan.entries))
    scan = replace(scan, contents=None if scan.contents is None else list(scan.contents))
    pairing, readouts = pairing_of(scan, plan)
    first = next(filter(None, readouts), None)
    if first is None:
        return replace(scan, readouts=(), contents=None)
    readouts = itertools.chain([first], readouts)
    if scan.after_noise_adjust and not first.has(NOISE):
        readouts = _whitened_for_true_dwell(readouts, pairing)
    warnings = (*scan.warnings, *_left_out(plan), *_shifted_view(plan, first))
    if not is_proven:
        text = "the scan does not state its sequence's hash, so only its readouts show that it fits"
        warnings += (Notice(Code.SEQUENCE_UNCERTAIN, text),)
    result = Scan(scan.header, pairing.in_order(readouts), None, scan.after_noise_adjust)
    passes = 1
    if scan.contents is not None and scan.reordered is not None:
        result, passes, doubts = _indexed(result, scan, pairing, is_proven)
        warnings += doubts
    document = document_with(scan.document, plan, passes)
    header = parse_header(document)
    # Pulseq's gradients run against Siemens' own, which undoes their reversal.
    vendor = replace(
        header.vendor,
        reversed_axes="",
        announces_extra_segment=False,
        repeats_first_dwell_time=False,
        may_state_another_matrix=False,
        shifts_epi_by_frequency=False,
    )
    header = replace(header, vendor=vendor, has_nominal_trajectory=True)
    return replace(result, header=header, document=document, warnings=warnings)


def _indexed(
    result: Scan, scan: Scan, pairing: Pairing, is_proven: bool
) -> tuple[Scan, int, Notices]:
    """With the contents of a file; how often the sequence was played; and any doubts."""
    assert scan.contents is not None and scan.reordered is not None
    contents, read, count = list(scan.contents), scan.reordered, len(pairing.entries)
    places = np.flatnonzero([not flags & NOISE for flags, _ in contents])
    first = next((r for r in read(places[:1]) if not r.has(NOISE)), None)
    if first is None or first.data.shape[1] < len(pairing.entries[0].adc.k):
        is_cut = first is not None and len(pairing.entries[0].adc.k) % first.data.shape[1] == 0
        if is_proven or (is_cut and len(places) > count):
            return result, 1, ()  # its ADCs come in pieces
    passes, rest = divmod(len(places), count)
    if rest and is_proven and not passes:
        return result, 1, ()  # it was stopped
    if rest or not passes:
        raise InputError(
            f"the scan does not match its sequence: it has {len(places)} readouts for {count} ADCs"
        )
    numbers = np.full(len(contents), -1)
    numbers[places] = np.arange(len(places))
    for number, place in enumerate(places):
        contents[place] = pairing.labels(number)

    def reordered(order: Array) -> Iterator[Readout]:
        return pairing.reordered(read(order), numbers[order][numbers[order] >= 0])

    image = pairing.plan.first_image
    wanted = set(map(id, image))
    own = places[[n for n, entry in enumerate(pairing.entries) if id(entry) in wanted]]
    readouts = [readout for readout in reordered(own) if not readout.has(NOISE)]
    why = contradiction(image, readouts, max(pairing.plan.spaces[0].fov))
    if why and not is_proven:
        raise InputError(f"the scan does not match its sequence: {why}")
    text = f"the scanner seems to have changed the sequence's gradients: {why}"
    doubts = (Notice(Code.SEQUENCE_UNCERTAIN, text),) if why else ()
    return replace(result, contents=contents, reordered=reordered), passes, doubts


def _whitened_for_true_dwell(
    readouts: Iterable[Readout | None], pairing: Pairing
) -> Iterator[Readout | None]:
    """NoiseAdjustGadget scales for the dwell time that a readout states, which may be stale."""
    true = 1e6 * next(entry.adc.dwell for entry in pairing.entries if entry.is_imaging)
    for readout in readouts:
        if readout and readout.dwell and not math.isclose(readout.dwell, true, rel_tol=1e-4):
            readout = replace(readout, data=readout.data * math.sqrt(true / readout.dwell))
        yield readout


def _fov_of(header: Header) -> tuple[float, ...] | None:
    space = header.encodings[0].recon or header.encodings[0].encoded
    return None if space is None else tuple(mm / 1000 for mm in space.fov[::-1])


def _left_out(plan: Plan) -> Notices:
    count = sum(1 for e in plan.entries if e.flags & NAVIGATOR and not e.adc.labels.get("NAV"))
    text = f"{count} ADCs of the sequence are taken as navigators and are left out"
    return (Notice(Code.SAMPLES_LEFT_OUT, text),) if count else ()


def _shifted_view(plan: Plan, first: Readout) -> Notices:
    """A scanner moves the view by a frequency, which is right only under a constant gradient."""
    stamp, encoded = first.stamp, plan.spaces[0].encoded
    steps = np.diff(plan.first_image[0].adc.k, axis=0)
    varies = np.ptp(steps, axis=0) > _STEADY * np.abs(steps).max()
    directions = np.array([stamp.read_dir, stamp.phase_dir, stamp.slice_dir])[list(plan.axes)]
    shift = np.abs(np.nan_to_num(directions @ stamp.position))[varies].max(initial=0)
    if shift <= _SHIFTED * encoded.fov[2] / encoded.matrix[2]:
        return ()
    text = (
        f"the view lies {shift:.3g} mm off the isocentre along a gradient that varies during the "
        "readouts; unless the scanner allowed for that, the image is blurred or displaced"
    )
    return (Notice(Code.SEQUENCE_UNCERTAIN, text),)
