"""Coil evaluation in `pico-recon compare`: lattices, multiband, the page and the saved maps."""

import csv
import itertools
import json
import re
from pathlib import Path

import numpy as np
import pytest

import pico_recon
from pico_recon.analysis.compare.patterns import all_lattices
from pico_recon.cli import main
from pico_recon.simulate.kspace import on_grid, spiral
from pico_recon.simulate.objects import loop_coils, phantom
from pico_recon.simulate.scans import RawScan, cartesian_scan
from support.cases import COILS, COVARIANCE, cartesian, non_cartesian

RELEASED = [
    "R",
    "lambda",
    "g_median",
    "g_p95",
    "g_max",
    "response",
    "snr_median",
    "image_error",
    "map_error",
]


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("pico_recon.commands.compare.comparison_png", lambda *_: b"")
    if "figure" not in request.node.originalname:
        monkeypatch.setattr("pico_recon.commands.compare.coil_figure", lambda *_: (b"", b""))


def compare(options, status=0):
    assert main(["compare", "raw.h5", "-o", "out", "--overwrite", *options.split()]) == status
    with Path("out/compare.csv").open() as file, np.load("out/maps.npz") as maps:
        return list(csv.DictReader(file)), dict(maps)


def write_scan(maps, shape):
    np.save("maps.npy", maps)
    cartesian_scan(on_grid(phantom(shape) * maps)).with_noise(COVARIANCE).write(Path("raw.h5"))


def whitened(maps):
    covariance = next(iter(pico_recon.read("raw.h5"))).noise_covariance
    return np.tensordot(np.linalg.inv(np.linalg.cholesky(covariance)), maps, 1)


def dense_g(maps, spectra):
    """Of `maps` (coil, slice, ...) whose k-space, in FFT order, is weighted by `spectra`."""
    shape, flat = maps.shape[2:], maps.reshape(*maps.shape[:2], -1)
    places = np.indices(shape).reshape(len(shape), -1)
    apart = tuple((p[:, None] - p) % n for p, n in zip(places, shape, strict=True))
    normal = np.block(
        [
            [
                np.fft.ifftn(np.conj(one) * other)[apart] * (flat[:, p].conj().T @ flat[:, q])
                for q, other in enumerate(spectra)
            ]
            for p, one in enumerate(spectra)
        ]
    )
    g = np.sqrt((np.diag(np.linalg.inv(normal)) * np.diag(normal)).real)
    return g.reshape(maps.shape[1:])


def lattice(shape, along_y, across, shift):
    """In FFT order, from its two basis vectors."""
    centre, mask = np.array(shape) // 2, np.zeros(shape, bool)
    for m, n in itertools.product(range(-60, 60), repeat=2):
        y, other = m * along_y, m * shift + n * across
        point = centre[:2] + ((other, y) if len(shape) == 3 else (y, other))
        if (point >= 0).all() and (point < shape[:2]).all():
            mask[tuple(point)] = True
    return np.fft.ifftshift(mask)


@pytest.mark.parametrize(
    ("shape", "lattices"),
    [
        ((18, 18), [(2, 1, 0), (1, 2, 0), (1, 3, 1), (1, 3, 2)]),
        ((19, 16), [(2, 2, 1)]),
        ((6, 12, 6), [(1, 2, 0), (1, 3, 1), (2, 2, 1)]),
    ],
)
def test_lattices_have_the_g_of_a_dense_solve(shape, lattices):
    maps = loop_coils(COILS, shape)
    write_scan(maps, shape)
    names = [f"{a}x{b}" + (f"+{shift}" if shift else "") for a, b, shift in lattices]
    rows, saved = compare(f"--accelerate {' '.join(names)} --lambdas 0 --coil-maps maps.npy")
    assert [row["pattern"] for row in rows] == names == list(saved["pattern"])
    assert list(rows[0])[: len(RELEASED) + 2] == [*RELEASED, "pattern", "g_mean"]
    white = whitened(maps)[:, None]
    for row, g, steps in zip(rows, saved["g"], lattices, strict=True):
        truth = dense_g(white, [lattice(shape, *steps)])[0]
        assert float(row["map_error"]) == 0 and float(row["R"]) == steps[0] * steps[1]
        np.testing.assert_allclose(g, truth, rtol=2e-3)
        assert float(row["g_mean"]) == pytest.approx(truth[saved["object"]].mean(), rel=2e-3)


def test_a_lattice_that_the_matrix_does_not_repeat_is_probed_and_the_ranking_says_so(
    capsys, monkeypatch
):
    monkeypatch.setattr("pico_recon.recon.sense._LARGEST_UNREGULARISED", 0)  # as for a large image
    shape = (34, 32)
    write_scan(maps := loop_coils(COILS, shape), shape)
    rows, saved = compare("--best 3 --coil-maps maps.npy --set noise_map.target_error=0.03")
    (row,) = [row for row in rows if row["pattern"] == "1x3+1"]
    truth = dense_g(whitened(maps)[:, None], [lattice(shape, 1, 3, 1)])[0][saved["object"]]
    assert 0 < float(row["map_error"]) <= 0.03
    assert float(row["g_common_max"]) == pytest.approx(truth.max(), rel=0.03)
    assert "are not exact" in capsys.readouterr().err


@pytest.mark.parametrize("factor", [1, 4, 6])
def test_every_lattice_is_listed_once(factor):
    points = np.indices((factor, factor)).reshape(2, -1).T

    def spanned(basis):
        return frozenset(map(tuple, points @ basis % factor))

    bases = np.reshape(list(itertools.product(range(factor + 1), repeat=4)), (-1, 2, 2))
    wanted = {spanned(one) for one in bases[np.isclose(np.linalg.det(bases), factor)]}
    found = [spanned([[one.along_y, one.shift], [0, one.across]]) for one in all_lattices(factor)]
    assert len(found) == len(wanted) and set(found) == wanted


@pytest.mark.parametrize("options", ["", "--lambdas 0.05"])
def test_a_lattice_that_cannot_be_unfolded_ranks_last_though_its_g_is_the_lowest(options, capsys):
    shape = (24, 24)
    write_scan(np.repeat(loop_coils(COILS, shape)[..., 7:8], 24, -1), shape)  # alike along x
    rows, _ = compare(f"--best 2 --coil-maps maps.npy {options}")
    assert [row["rank"] for row in rows] == ["1", "2", "inf"] and rows[2]["pattern"] == "1x2"
    assert float(rows[2]["g_common_max"]) < float(rows[0]["g_common_max"])
    assert f"lattices with R = 2 is {rows[0]['pattern']}:" in capsys.readouterr().out
    if not options:
        assert [row["rejected"] for row in rows] == ["0", "0", "1"]
        compare("--accelerate 1 1x2 --snr-floor 1 --coil-maps maps.npy")
        assert "keeps a median SNR of 1 is 1:" in capsys.readouterr().out
        compare("--best 7 --coil-maps maps.npy", status=1)
        assert "can unfold none" in capsys.readouterr().out


def test_a_lattice_along_x_keeps_the_zero_filling_of_a_short_echo():
    scan = cartesian((24, 32), (1, 1), 0).with_noise(COVARIANCE)
    for readout in scan.acquisitions[-24:]:
        readout.data[:, :8] = 0
    scan.write(Path("raw.h5"))
    rows, _ = compare("--accelerate 1 1x2")
    full, halved = ({name: float(row[name]) for name in RELEASED} for row in rows)
    assert 1 <= halved["g_median"] < 1.5 and halved["image_error"] < 0.1
    loss = full["snr_median"] / halved["snr_median"]
    assert loss == pytest.approx(2**0.5 * halved["g_median"], rel=0.1)


def write_slices(shape, positions, covariance=COVARIANCE):
    """Returns the coil maps (coil, slice, y, x) and the images, by the slices' counters."""
    places = np.argsort(np.argsort(positions))
    maps = loop_coils(COILS, (len(positions), *shape))[:, places]
    images = np.stack([np.roll(phantom(shape), place, 1) for place in places])
    scans = [cartesian_scan(on_grid(maps[:, n] * image)) for n, image in enumerate(images)]
    for number, scan in enumerate(scans):
        for readout in scan.acquisitions:
            readout.idx.slice, readout.position[2] = number, positions[number]
    readouts = [readout for scan in scans for readout in scan.acquisitions]
    RawScan(scans[0].header, readouts).with_noise(covariance).write(Path("raw.h5"))
    np.save("maps.npy", maps)
    return maps, images


@pytest.mark.parametrize(
    ("options", "group", "spacing", "shift"),
    [
        ("--multiband 2", [0, 1], 1, 1 / 2),
        ("--multiband 2 --accelerate 2 --frame 4", [3, 4], 2, 1 / 4),
        ("--multiband 2 --multiband-shift 1/3 --frame 2", [1, 2], 1, 1 / 3),
        ("--multiband 3 --frame 1", [0, 3, 1], 1, 1 / 3),
    ],
)
def test_multiband_has_the_g_of_a_dense_solve_of_the_slices_that_a_scanner_groups(
    options, group, spacing, shift
):
    shape = (18, 12)
    maps, _ = write_slices(shape, [0, 20, 40, 10, 30])
    (row,), saved = compare(f"{options} --lambdas 0 --coil-maps maps.npy")
    chosen = int(options.partition("--frame")[2] or 0)
    line = np.fft.ifftshift(np.arange(18) - 9)[:, None] + np.zeros(shape)
    spectra = [(line % spacing == 0) * np.exp(-2j * np.pi * shift * n * line) for n in range(3)]
    truth = dense_g(whitened(maps)[:, group], spectra[: len(group)])[group.index(chosen)]
    np.testing.assert_allclose(saved["g"][0], truth, rtol=3e-3)
    assert (float(row["R"]), int(row["multiband"])) == (spacing, len(group))
    assert float(row["multiband_shift"]) == pytest.approx(shift, abs=1e-4)


def test_multiband_has_the_noise_and_the_image_error_of_one_acquisition(capsys):
    shape = (48, 48)
    write_slices(shape, [0, 10, 20], COVARIANCE / 4)
    rows, saved = compare("--accelerate 1 --multiband 1 3 --coil-maps maps.npy")
    inside, (alone, together) = saved["object"], saved["noise"]
    np.testing.assert_allclose(together, alone * saved["g"][1], rtol=1e-3)
    # One acquisition shares the reference's noise, and so adds only the rest.
    error = np.sqrt(np.sum((together**2 - alone**2)[inside])) / np.linalg.norm(
        saved["image"][0][inside]
    )
    of_the_sum = np.linalg.norm(np.diff(saved["image"], axis=0)[0][inside])
    assert float(rows[1]["image_error"]) == pytest.approx(error, rel=0.2)
    assert of_the_sum / np.linalg.norm(saved["image"][0][inside]) > 1.6 * error
    assert "does not explain" not in capsys.readouterr().err


def test_multiband_finds_its_own_coil_maps_and_refuses_what_it_cannot_do(capsys):
    write_slices((32, 32), [0, 10], COVARIANCE / 4)
    options = "--multiband 2 3 --methods sense grappa tv --set coils.support=object"
    rows, _ = compare(options, status=1)
    assert [(row["method"], row["pattern"]) for row in rows] == [
        ("sense", "1 MB2"),
        ("grappa", "1 MB2"),
    ]
    assert all(float(row["image_error"]) < 0.1 for row in rows)
    for text in (capsys.readouterr().err, Path("out/compare.html").read_text()):
        assert "needs 3 parallel slices" in text and "only with sense and grappa" in text


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--accelerate 2x2+2", "must be below 2"),
        ("--accelerate 0x2", "or a lattice such as"),
        ("--best 24", "40 trials at most"),
        ("--best 999999999", "invalid choice"),
        ("--multiband 9", "invalid choice"),
        ("--multiband 2 --multiband-shift 3", "more than the field of view"),
        ("--multiband-shift 1/2", "needs --multiband"),
        ("--accelerate 2x1", "needs a Cartesian scan"),
        ("--multiband 2", "needs a 2D Cartesian scan"),
    ],
)
def test_bad_options_are_refused_with_their_cause(options, cause, capsys):
    non_cartesian(spiral(16, 4, 80), (16, 16)).with_noise(COVARIANCE).write(Path("raw.h5"))
    try:
        status = main(["compare", "raw.h5", "--set", "noise_map.samples=2", *options.split()])
    except SystemExit as refusal:
        status = refusal.code
    assert status == 2 and cause in capsys.readouterr().err and not Path("raw_compare").exists()


def test_the_page_and_the_figure_hold_the_advice_and_mark_what_is_rejected(capsys):
    write_scan(loop_coils(COILS, (24, 24)), (24, 24))
    Path("<i>$^$.py").write_text(
        "def mine(kspace, encoding):\n    return encoding.adjoint(kspace)\n"
    )
    options = "--accelerate 1 8 --snr-floor 2 --error-ceiling 0.1 --methods sense"
    rows, _ = compare(f"{options} --method <i>$^$.py:mine --set noise_map.samples=2")
    page = Path("out/compare.html").read_text()
    advice = capsys.readouterr().out.splitlines()[-1]
    assert "image error of" in advice and f'<p class="passed">{advice}</p>' in page
    assert "SNR is 2." in page and "image error is 10%." in page
    assert page.count('class="beyond"') == sum(row["rejected"] == "1" for row in rows) >= 2
    assert "the coils cannot unfold this sampling" in page
    assert "&lt;i&gt;$^$" in page and "<i>" not in page and "<script" not in page
    assert all(link == "data:" for link in re.findall(r'(?:src|href)="(.{5})', page))
    assert Path("out/compare.png").read_bytes().startswith(b"\x89PNG")
    pdf = Path("out/compare.pdf").read_bytes()
    assert pdf.startswith(b"%PDF") and b"/Type3" not in pdf


def test_report_opens_the_saved_maps_and_no_file_is_replaced_unasked(capsys):
    cartesian((24, 24), (1, 1)).with_noise(COVARIANCE).write(Path("raw.h5"))
    rows, _ = compare("--best 2")
    assert main(["report", "out/maps.h5", "-o", "page.html", "--json", "figures.json"]) == 0
    frames = json.loads(Path("figures.json").read_text())["frames"]
    for number, (row, frame) in enumerate(zip(rows, frames, strict=True)):
        assert frame["counters"]["trial"] == number
        assert frame["maps"]["g"]["max"] == pytest.approx(float(row["g_max"]), rel=1e-3)
    for path in sorted(Path("out").iterdir()):
        folder = Path(f"only_{path.name}")
        folder.mkdir()
        (folder / path.name).write_text("mine")
        assert main(["compare", "raw.h5", "-o", str(folder)]) == 2
        assert [one.read_text() for one in folder.iterdir()] == ["mine"]
