"""What the product gets wrong for one random scan."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from tests.support.dense import error
from tests.support.replay import IMAGE, NOISE, SNR, G, Reply

from pico_recon import InputError

from . import doors, fits, own_method
from .model import Dense, Reference, whitened, zero_filled
from .sampling import Pattern
from .scans import PRIORS, Scan, random_scan

RESPONSE = 4000
EXACT = 1e-3
SAME = 1e-6  # for the same arithmetic
OVER_REPORTED = 1.3  # the most that a true error may be of the reported one
_AREA = 0.02
WITH_A_PRIOR = 0.01  # the objective is nearly flat in the directions that the data hardly see
_PHASE = 0.05  # rad
_CALIBRATED_IMAGE = 0.1  # an image whose coil maps or kernel come from so small a scan
_SMALL_LAMBDA = 0.003
_REPEATS = 16
_STANDARD_ERRORS = 4.5
_SINGULAR = 1e8  # a condition number beyond which data in float32 determine no image
_POOR_G = 20
# A clean scan may get these warnings. The first kind must be the same through every door.
_OF_THE_SAMPLING = {"central_gap", "underdetermined", "lambda_raised", "unfolding_poor"}
_FAIR_WARNINGS = {"response_low", "calibration_undersampled", "echo_noise_unchecked"}

Findings = Iterator[tuple[str, float, float]]  # what was measured, its value and its limit


def faults_of(seed: int) -> list[str]:
    """None, if all is well."""
    scan = random_scan(seed)
    return faults_among(str(scan), findings(scan))


def faults_among(scan: str, found: Findings) -> list[str]:
    return [
        f"{scan}: {name} is {value:.3g}, and may be {limit:.3g}"
        for name, value, limit in found
        if not value <= limit
    ]


def findings(scan: Scan) -> Findings:
    frames = [scan.noisy(scan.signal(image), n) for n, image in enumerate(scan.objects)]
    raw = doors.as_raw(scan, frames)
    reply = doors.by_command(scan, raw)
    has_weights = isinstance(scan.sampling, Pattern) or scan.sampling.weights is not None
    is_dense = scan.gives_maps and has_weights and scan.method in ("sense", *PRIORS)
    if reply.errors:
        chosen = scan.settings.get("recon.lambda")
        must_refuse = is_dense and chosen == 0 and Dense(scan, 0).condition > _SINGULAR
        yield f"a refusal ({reply.errors[0].strip()})", 1, int(must_refuse)
        return
    unfair = set(reply.codes) - _OF_THE_SAMPLING - _fair_warnings(scan)
    yield f"a warning ({unfair}: {reply.warnings})", len(unfair), 0
    yield "the number of missing frames", len(frames) - len(reply.series(NOISE)), 0
    yield from _between_the_maps(reply)
    yield from _default_lambda(scan, reply)
    if has_weights:
        yield from _reference(scan, reply)
    if is_dense:
        yield from _against_the_dense_model(scan, frames, reply)
        if scan.seed % 3 == 0 and _gives_a_method_the_dense_matrix(scan):
            yield from _with_a_users_method(scan, frames, raw)
    else:
        yield from _against_the_object(scan, frames, reply)
        if scan.method not in PRIORS and scan.seed % 2:  # half of them, since repeats take long
            yield from _against_repeats(scan)
    yield from _between_the_doors(scan, frames, raw, reply)
    if scan.method not in PRIORS and scan.seed % 7 == 2:
        yield from fits.findings(scan)


def _fair_warnings(scan: Scan) -> set[str]:
    fair = set(_FAIR_WARNINGS)
    if scan.counter == "slice":
        fair.add("coil_maps_shared")
    if scan.sampling.name.startswith("scattered"):  # along such a readout, signal looks like noise
        fair.add("noise_mismatch")
    if scan.calibrates:  # from so few samples that the coil maps or the kernel may be poor
        fair.add("signal_unexplained")
    return fair


def volumes(reply: Reply, series: int) -> np.ndarray:
    """(frame, z, y, x)."""
    return np.stack([image.data[0] for image in reply.series(series)])


def error_of_the_area(scan: Scan) -> float:
    """Samples show the outline that they were designed for only to within their spacing."""
    sampling = scan.sampling
    if not isinstance(sampling, Pattern):
        return _AREA
    if not (sampling.has_shutter and len(sampling.mask) == 1):
        return 0
    if sampling.calibration.any():  # the lines differ in length and in spacing
        return max(_AREA, sampling.spacing / 2 / sampling.box.any(axis=(0, 2)).sum())
    return _AREA if scan.is_oversampled else 0  # each then ends on a coarser grid


def rounding(reply: Reply) -> float:
    """Of the image: the normal equations multiply that of float32 by R g²."""
    acceleration = float(reply.meta().get("PICO_Acceleration", 1))
    return float(np.finfo(np.float32).eps * acceleration * volumes(reply, G).max() ** 2)


def _between_the_maps(reply: Reply) -> Findings:
    image, g, snr, noise = (volumes(reply, series) for series in (IMAGE, G, SNR, NOISE))
    yield "the error of SNR × noise", error(snr * noise, np.abs(image)), 1e-5
    is_warned = "unfolding_poor" in reply.codes
    yield "a high g without a warning, or the reverse", (g.max() > _POOR_G) != is_warned, 0


def _default_lambda(scan: Scan, reply: Reply) -> Findings:
    """It is no higher than for the lattice alone."""
    sampling = scan.sampling
    is_default = scan.method == "sense" and scan.settings["recon.lambda"] is None
    if not (is_default and scan.gives_maps and isinstance(sampling, Pattern) and sampling.spacing):
        return
    fewer = dataclasses.replace(sampling, mask=sampling.mask & sampling.lattice)
    alone = dataclasses.replace(scan, sampling=fewer, settings={"noise_map.estimator": "none"})
    lattice = doors.by_command(
        alone, doors.as_raw(alone, [scan.noisy(scan.signal(scan.objects[0]), 0)])
    )
    limit = float(lattice.meta(IMAGE)["PICO_Lambda"])
    yield "the default λ", float(reply.meta()["PICO_Lambda"]), limit


def _reference(scan: Scan, reply: Reply) -> Findings:
    """R, and g over the noise map. Estimated coil maps give full sampling a noise of 1."""
    reference = Reference(scan)
    limit = EXACT + error_of_the_area(scan)
    if reference.acceleration:
        stated = float(reply.meta()["PICO_Acceleration"])
        yield "the error of R", abs(stated / reference.acceleration - 1), limit
    sensitivity = scan.cropped(np.sum(np.abs(whitened(scan, scan.maps)) ** 2, axis=0))
    noise = volumes(reply, NOISE)
    g = noise * np.sqrt((2 * sensitivity if scan.gives_maps else 1) / reference.variance)
    yield (
        "the error of g",
        error(volumes(reply, G), g),
        limit,
    )


def _against_the_dense_model(scan: Scan, frames: list[np.ndarray], reply: Reply) -> Findings:
    model = Dense(scan, float(reply.meta()["PICO_Lambda"]))
    for data, image in zip(map(scan.averaged, frames), volumes(reply, IMAGE), strict=True):
        if scan.method in PRIORS:
            truth = model.tv_image(data) if scan.method == "tv" else model.wavelet_image(data)
            yield "the error of the image", error(image, scan.cropped(truth)), WITH_A_PRIOR
            yield "its error as the data see it", model.weighted_error(image, truth), EXACT
        else:
            found = error(image, scan.cropped(model.image(data)))
            yield "the error of the image", found, EXACT + rounding(reply)
    if scan.method in PRIORS:
        return
    magnitude = scan.cropped(np.abs(scan.objects[0]))
    for name, series, truth in (
        ("noise", NOISE, model.noise()),
        ("response", RESPONSE, model.response()),
    ):
        limit = EXACT + OVER_REPORTED * float(reply.meta(series)["PICO_EstimatedError"])
        if series == RESPONSE:
            limit += error_of_the_area(scan)
        ours, truth = volumes(reply, series)[-1], scan.cropped(truth)
        yield f"the error of the {name}", error(ours, truth), limit
        inside = magnitude > 0.2 * magnitude.max()
        yield f"the error of the {name} in the object", error(ours[inside], truth[inside]), limit


def _gives_a_method_the_dense_matrix(scan: Scan) -> bool:
    """A method's encoding has no readout oversampling, so the end of a short readout rings around a
    view half as wide as the dense model's.
    """
    if not (scan.is_oversampled and isinstance(scan.sampling, Pattern)):
        return True
    mask = scan.sampling.mask
    return bool((mask == mask[..., :1]).all())


def _with_a_users_method(scan: Scan, frames: list[np.ndarray], raw) -> Findings:
    """Its image is cubic in the coil maps, whose scale the product is free to choose."""
    method = f"--method={own_method.__name__}:gridded_twice"
    scan = dataclasses.replace(scan, settings={"noise_map.target_error": 0.03})
    reply = doors.by_command(scan, raw, method)
    yield f"a refusal of a user's method ({reply.errors})", len(reply.errors), 0
    if not reply.errors:
        image, noise = map(scan.cropped, Dense(scan, 1).gridded_twice(scan.averaged(frames[-1])))
        ours = volumes(reply, IMAGE)[-1]
        scale = np.linalg.norm(ours) / np.linalg.norm(image)
        yield "the error of a user's image", error(ours, scale * np.abs(image)), EXACT
        limit = EXACT + OVER_REPORTED * float(reply.meta()["PICO_EstimatedError"])
        yield "the error of a user's noise", error(volumes(reply, NOISE)[-1], scale * noise), limit


def _against_the_object(scan: Scan, frames: list[np.ndarray], reply: Reply) -> Findings:
    """For coil maps, weights or a kernel that the product finds itself."""
    images, noise = volumes(reply, IMAGE), volumes(reply, NOISE)
    maps = whitened(scan, scan.maps)
    length = np.linalg.norm(maps, axis=0)
    unit = 1 / np.maximum(length, 1e-30) if scan.gives_maps else np.sqrt(2)
    direction = maps.conj() / np.maximum(length, 1e-30)
    truths = [
        scan.cropped(unit * np.sum(direction * zero_filled(scan, image), axis=0))
        for image in scan.objects
    ]
    inside = np.abs(truths[0]) > 0.3 * np.abs(truths[0]).max()
    is_cartesian = isinstance(scan.sampling, Pattern)
    lambda_ = float(reply.meta()["PICO_Lambda"]) if scan.method == "sense" else 0
    has_phase = len(frames) > 1 and scan.method != "rss" and scan.counter != "slice"
    phases = truths
    if is_cartesian and lambda_ and has_phase:
        # λ leaves aliases, which move the phase. They do so alike with one set of coil maps.
        phases = volumes(doors.by_command(scan, doors.as_raw(scan, frames, repeats=True)), IMAGE)
    for n, (image, truth) in enumerate(zip(images, truths, strict=True)):
        chance = 2 * np.linalg.norm(noise[n][inside]) / np.linalg.norm(image[inside])
        if is_cartesian and lambda_ <= _SMALL_LAMBDA:
            found = error(np.abs(image[inside]), np.abs(truth[inside]))
            yield "the error of the magnitude", found, _CALIBRATED_IMAGE + chance
        if n and has_phase:
            turn = np.angle(image * images[0].conj() * (phases[n] * phases[0].conj()).conj())
            yield "the error of the phase", np.sqrt(np.mean(turn[inside] ** 2)), _PHASE + chance


def _against_repeats(scan: Scan) -> Findings:
    """The noise map over the spread of true repeats, in its lower and its upper half."""
    signal = scan.signal(scan.objects[0])
    frames = [scan.noisy(signal, n) for n in range(1 + _REPEATS)]
    reply = doors.by_command(scan, doors.as_raw(scan, frames, repeats=True))
    yield f"a refusal of repeats ({reply.errors})", len(reply.errors), 0
    if reply.errors:
        return
    images, noise = np.abs(volumes(reply, IMAGE)[1:]), volumes(reply, NOISE)[-1]
    bright = (
        images.mean(axis=0) > 30 * noise if scan.method == "rss" else images.mean(0) > 6 * noise
    )
    bright &= noise > 0
    if bright.sum() < 20:
        return
    scores = ((images - images.mean(axis=0))[:, bright] / noise[bright]) ** 2
    reported = float(reply.meta()["PICO_EstimatedError"])
    for half in np.array_split(np.argsort(noise[bright]), 2):
        by_repeat = scores[:, half].mean(axis=1) * _REPEATS / (_REPEATS - 1)
        chance = _STANDARD_ERRORS * by_repeat.std(ddof=1) / np.sqrt(_REPEATS) / 2
        yield "repeats over the map, less 1", abs(np.sqrt(by_repeat.mean()) - 1), chance + reported


def _between_the_doors(scan: Scan, frames: list[np.ndarray], raw, reply: Reply) -> Findings:
    last = doors.by_read(scan, raw, getattr(reply.series(IMAGE)[-1], scan.counter))
    for series, ours in ((IMAGE, last.image), (G, last.g), (SNR, last.snr), (NOISE, last.noise)):
        theirs = volumes(reply, series)[-1]
        found = error(ours.reshape(theirs.shape), theirs)
        yield f"series {series} by read against the command's", found, SAME
    if not scan.gives_maps:
        streamed = doors.inline(scan, raw)
        limit = WITH_A_PRIOR if scan.method in PRIORS else EXACT
        yield f"a refusal inline ({streamed.errors})", len(streamed.errors), 0
        for series in () if streamed.errors else (IMAGE, G, SNR, NOISE):
            found = error(volumes(streamed, series), volumes(reply, series))
            yield f"series {series} inline against the command's", found, limit
    # Python takes no uneven averages, and neither a width nor flags for its calibration.
    sampling = scan.sampling
    is_flagged = isinstance(sampling, Pattern) and sampling.has_lines_for_calibration_only
    if np.ptp(scan.averages) or (scan.calibrates and (is_flagged or scan.is_oversampled)):
        return
    try:
        result = doors.in_python(scan, frames[0])
    except InputError as refusal:
        yield f"a refusal in Python ({refusal})", 1, 0
        return
    codes = (set(result.warning_codes) ^ set(reply.codes)) - _fair_warnings(scan)
    yield f"a warning in only one of Python and the command ({codes})", len(codes), 0
    limit = EXACT + rounding(reply) + 2 * result.estimated_error
    # Estimated coil maps scale the image by the noise of a sample, which here is the average's.
    unit = 1 if scan.gives_maps else 1 / np.sqrt(scan.averages.max())
    for series, ours in ((IMAGE, unit * result.image), (G, result.g), (NOISE, unit * result.noise)):
        theirs = volumes(reply, series)[0]
        found = error(scan.cropped(ours).reshape(theirs.shape), theirs)
        yield f"series {series} in Python against the command's", found, limit
    if scan.gives_maps and scan.method == "sense":
        ahead = doors.predicted(scan)
        for name in ("g", "noise"):
            found = error(getattr(ahead, name), getattr(result, name))
            yield f"the predicted {name} against the scan's", found, limit
