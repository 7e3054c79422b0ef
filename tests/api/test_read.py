"""`read` and `reconstruct(frame)` against what `recon` writes."""

import gc
import pickle
import weakref
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
from benchmarks.bart import write_cfl

from pico_recon import InputError, read, reconstruct
from pico_recon.cli import main
from pico_recon.simulate.kspace import along, on_grid, radial
from pico_recon.simulate.objects import loop_coils, phantom
from pico_recon.simulate.scans import RawScan, cartesian_scan, copy_of
from support.cases import (
    COILS,
    COVARIANCE,
    cartesian,
    coil_images,
    non_cartesian,
    with_separate_calibration,
)
from support.dense import complex_noise, error, scaled_error
from support.replay import IMAGE, NOISE, SNR, G, read_file
from support.siemens import as_siemens
from support.twix import measurement_of, write_dat

SHAPE = (32, 24)
MAPS = loop_coils(COILS, SHAPE)
ECHO_PHASES = np.linspace(-1, 1, SHAPE[1]) * np.arange(3)[:, None, None]


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(scan):
    Path("raw.mrd").write_bytes(scan.stream())
    return "raw.mrd"


def recon(source, options="", status=0):
    words = [str(source), *options.split(), "-o", "out.h5", "--overwrite"]
    assert main(["recon", *words, "--set=output.complex=true"]) == status
    return read_file("out.h5")


def assert_is_frame(result, reply, index):
    for series, ours in ((IMAGE, result.image), (G, result.g), (SNR, result.snr)):
        assert error(ours, reply.stack(series)[index]) < 1e-6, (series, index)
    assert error(result.noise, reply.stack(NOISE)[index]) < 1e-6


def series(coil_images_by_frame, counter, acceleration=1, slices=1):
    """The slices take turns, and see the channels in another order."""
    readouts = []
    for n, images in enumerate(coil_images_by_frame):
        for z in range(slices):
            kspace = on_grid(np.roll(images, z, 0))
            one = cartesian_scan(kspace, None, 16 * (acceleration > 1), None, (1, acceleration))
            readouts += [copy_of(a, slice=z, **{counter: n}) for a in one.acquisitions]
    header = one.repeated(n + 1, counter).repeated(slices, "slice").header
    return RawScan(header, readouts).with_noise(COVARIANCE / 25, noise_readouts=4)


def echoes(**options):
    """They are bright on opposite sides, so that their strongest virtual coils differ."""
    objects = phantom(SHAPE) * np.exp(1j * ECHO_PHASES + ECHO_PHASES * [[[0]], [[1]], [[-0.5]]])
    return series([image * MAPS for image in objects], "contrast", **options)


def moving():
    """Frame 1 takes the coil maps of frame 0, and frame 3 those of frame 2."""
    before, after = coil_images(SHAPE), np.roll(coil_images(SHAPE), 2, 0)
    return series([before, before, after, after], "repetition")


@pytest.mark.parametrize("form", ["h5", "stream", "twix", "fastmri", "bart", "bart radial"])
def test_every_format_gives_the_commands_numbers(form):
    scan = cartesian(SHAPE, oversampling=2).repeated(2, "slice").with_noise(COVARIANCE, 0, 4)
    kspace = on_grid(coil_images(SHAPE)) + 0.004 * complex_noise(0, 2, COILS, *SHAPE)
    source, options, keywords = "raw.h5", "", {}
    if form == "h5":
        scan.write(Path(source))
    elif form == "stream":
        source = written(scan)
    elif form == "twix":
        one = as_siemens(cartesian(SHAPE, oversampling=2).with_noise(COVARIANCE, 0, 4))
        other = as_siemens(cartesian((24, 20), oversampling=2))
        source = write_dat(Path("raw.dat"), measurement_of(one), measurement_of(other))
        options, keywords = "--measurement 1", {"measurement": 1}
    elif form == "fastmri":
        with h5py.File(source, "w") as file:
            file["ismrmrd_header"] = cartesian_scan(kspace[0]).xml
            file["kspace"] = kspace.swapaxes(2, 3).astype(np.complex64)
    elif form == "bart":
        write_cfl(Path("raw"), kspace[0][:, None])
        write_cfl(Path("noise"), 0.004 * complex_noise(1, COILS, 1, 8, 256))
        source, options, keywords = "raw.cfl", "--noise noise.cfl", {"noise": "noise.cfl"}
    else:
        k = radial(30, 48)
        data = along(k, coil_images((24, 24)))
        write_cfl(Path("raw"), (data + 0.004 * complex_noise(0, *data.shape))[..., None])
        write_cfl(Path("k"), np.dstack([24 * k, 0 * k[..., 0]]))
        Path("few.yaml").write_text("noise_map: {samples: 2}")
        source, options = "raw.cfl", "--trajectory k.cfl --config few.yaml"
        keywords = {"trajectory": "k.cfl", "config": "few.yaml"}
    reply = recon(source, options)
    for index, frame in enumerate(read(source, **keywords)):
        assert_is_frame(reconstruct(frame), reply, index)
        assert frame.counters["slice"] == index and len(repr(frame)) < 100
    assert index + 1 == len(reply.series(IMAGE))


@pytest.mark.parametrize("name", ["scans/prisma_two_echoes.h5", "siemens/epi.dat"])
def test_real_scans_give_the_commands_numbers(shared, name):
    reply = recon(shared / name)
    for index, frame in reversed(list(enumerate(read(shared / name)))):
        assert_is_frame(reconstruct(frame), reply, index)


@pytest.mark.parametrize(
    ("scan", "method"),
    [(moving, "sense"), (echoes, "sense"), (lambda: echoes(acceleration=2), "grappa")],
    ids=["moving", "echoes", "grappa"],
)
def test_frames_may_come_in_any_order_and_twice(scan, method):
    reply, frames = recon(written(scan()), f"--method {method}"), list(read("raw.mrd"))
    Path("raw.mrd").unlink()
    for index in (1, -1, 0, 2, 1, -1):
        assert_is_frame(reconstruct(frames[index], method=method), reply, index)


def test_the_phase_between_echoes_is_the_objects():
    frames = list(read(written(echoes()), settings={"coils.virtual": 3}))
    last, first = (reconstruct(frames[n]).image for n in (2, 0))
    turn = np.angle(last * first.conj() * np.exp(-1j * ECHO_PHASES[2]))
    assert np.sqrt(np.mean(turn[phantom(SHAPE) != 0] ** 2)) < 0.02


def test_skipped_frames_are_read_again_and_none_is_kept():
    reply, dropped = recon(written(echoes(slices=2))), []
    for index, frame in enumerate(read("raw.mrd")):
        if index in (2, 5):
            assert_is_frame(reconstruct(frame), reply, index)
        gc.collect(0)
        assert not any(earlier() for earlier in dropped)
        dropped += [weakref.ref(frame), weakref.ref(frame._frame)]
    assert_is_frame(reconstruct(pickle.loads(pickle.dumps(frame))), reply, 5)
    written(moving())
    with pytest.raises(InputError, match="has changed or cannot be read again"):
        reconstruct(frame, method="grappa")


def test_options_may_be_given_to_either_function():
    source = written(cartesian(SHAPE).repeated(2, "slice").with_noise(COVARIANCE, 0, 4))
    maps, labels = np.stack([MAPS, 2j * MAPS], 1), np.zeros((2, *SHAPE), int)
    labels[0, 14:18, 10:14], labels[1, 12:15, 9:14] = 1, 2
    np.save("maps.npy", maps)
    reply = recon(source, "--coil-maps maps.npy --preset fast --set coils.virtual=4")
    options = {"regions": labels, "preset": "fast", "settings": {"coils": {"virtual": 4}}}
    early = reconstruct(list(read(source, coil_maps=maps, **options))[1])
    frame = list(read(source))[1]
    late = reconstruct(frame, "maps.npy", **options)
    one_slice = reconstruct(frame, maps[:, 1], regions=labels[1])
    assert_is_frame(early, reply, 1)
    assert_is_frame(late, reply, 1)
    assert early.regions == late.regions and late.regions[2].voxels == 15
    assert one_slice.regions[2].voxels == 15 and not one_slice.warnings


def test_labels_with_an_affine_find_their_place():
    frame = next(read(written(cartesian(SHAPE).with_noise(COVARIANCE, 0, 4))))
    reconstruct(frame).save("image.nii")
    labels, image = np.zeros(SHAPE, np.int16), nibabel.load("image.nii")
    labels[10:13, 8:12] = 1
    flipped = nibabel.Nifti1Image(labels.T[..., None], image.affine).slicer[::-1]
    nibabel.save(flipped, "labels.nii")
    by_file, by_array = (reconstruct(frame, regions=given) for given in ("labels.nii", labels))
    assert by_file.regions == by_array.regions != {}


def test_a_field_map_may_be_an_array():
    source = written(non_cartesian(radial(20, 32), (16, 16)).with_noise(COVARIANCE, 0, 4))
    np.save("hz.npy", hertz := np.linspace(-900, 900, 16) * np.ones((16, 1)))
    reply = recon(source, "--field-map hz.npy --set noise_map.samples=2")
    frame = next(read(source, field_map=hertz, settings={"noise_map.samples": 2}))
    assert int(reply.meta()["PICO_TimeSegments"]) > 1
    assert_is_frame(reconstruct(frame), reply, 0)


def test_functions_of_one_name_share_neither_a_noise_map_nor_calls():
    frames, calls = list(read(written(moving()))), []
    options = {"settings": {"noise_map.samples": 2}}
    reconstruct(
        frames[3],
        method=lambda k, e: calls.append(1) or e.adjoint(k),
        settings={"noise_map.estimator": "none"},
    )
    assert len(calls) == 1
    once, twice = (
        reconstruct(frames[0], MAPS, method=lambda k, e, gain=gain: gain * e.adjoint(k), **options)
        for gain in (1, 2)
    )
    assert error(twice.noise, 2 * once.noise) < 1e-4


def test_what_comes_too_late_is_refused():
    source = written(cartesian(SHAPE).with_noise(COVARIANCE, 0, 4))
    frame = next(read(source, settings={"input.check_noise": False}))
    reconstruct(frame, settings={"input.check_noise": False})
    for key in ("input.check_noise", "recon.use_calibration_lines", "field_map.keep"):
        with pytest.raises(InputError, match=f"{key} acts while the file is read"):
            reconstruct(frame, settings={key: True})
    with pytest.raises(InputError, match="a frame takes no mask"):
        reconstruct(frame, mask=frame.mask)
    with pytest.raises(ValueError, match="read-only"):
        frame.kspace[0] = 0
    with pytest.raises(InputError, match="needs calibration lines"):
        reconstruct(next(read(source, coil_maps=MAPS)), method="grappa")
    with pytest.raises(InputError, match=r"pico_recon\.read\('scan\.dat'\)"):
        reconstruct("scan.dat")
    with pytest.raises(InputError, match=r"cannot read .*absent"):
        read("absent.h5")
    with pytest.raises(InputError, match="noise must name a file"):
        read(source, noise=COVARIANCE)


def test_a_bad_frame_and_a_cut_file_cost_no_other_frame():
    scan = moving()
    next(a for a in scan.imaging if a.idx.repetition == 1).data[0, 3] = np.nan
    Path("raw.mrd").write_bytes(scan.stream()[:-30_000])
    reply = recon("raw.mrd", status=1)
    with pytest.warns(UserWarning):
        frames = list(read("raw.mrd"))
    assert "NaN" in frames[1].error and frames[1].counters["repetition"] == 1
    with pytest.raises(InputError, match=r"repetition 1: .*NaN"):
        reconstruct(frames[1])
    assert_is_frame(reconstruct(frames[2]), reply, 1)
    assert_is_frame(reconstruct(frames[0]), reply, 0)


@pytest.mark.parametrize(
    "scan",
    [
        lambda: cartesian(SHAPE, oversampling=2).repeated(3, "average"),
        lambda: non_cartesian(radial(30, 48), (24, 24)),
    ],
    ids=["averages", "radial"],
)
def test_a_frames_arrays_give_its_maps(scan):
    frame, settings = next(read(written(scan().with_noise(COVARIANCE)))), {"noise_map.samples": 2}
    names = ("mask", "trajectory", "weights", "shape", "noise_covariance")
    arrays = {name: getattr(frame, name) for name in names}
    ours = reconstruct(frame.kspace, **arrays, settings=settings)
    theirs = reconstruct(frame, settings=settings)
    inside = theirs.object
    assert frame.kspace.ndim > 2 and ours.warning_codes == theirs.warning_codes
    assert error(ours.snr[inside], theirs.snr[inside]) < 0.01
    assert error(ours.g[inside], theirs.g[inside]) < 0.01
    assert scaled_error(np.abs(ours.image[inside]), np.abs(theirs.image[inside])) < 0.01


def test_a_volumes_calibration_lines_lie_in_their_place():
    shape = (8, 10, 8)
    scan = cartesian(shape, (2, 1), 6)
    frame = next(read(written(scan.with_noise(COVARIANCE / 1e4, 0, 4))))
    acquired = frame.kspace.any(axis=0)
    assert acquired[..., 0].sum() == len(scan.imaging) > frame.mask[..., 0].sum() == 40
    assert error(frame.kspace, on_grid(coil_images(shape)) * acquired) < 0.01


def test_a_separate_calibration_scan_stays_out_of_kspace():
    scan = with_separate_calibration(cartesian(SHAPE, calibration=0), 3 * coil_images(SHAPE), SHAPE)
    frame = next(read(written(scan.with_noise(COVARIANCE, 0, 4))))
    assert np.array_equal(frame.kspace.any(axis=0), frame.mask)
