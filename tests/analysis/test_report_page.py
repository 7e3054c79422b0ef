"""The report's page in a real browser, against the file as `ismrmrd` reads it."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from matplotlib import colormaps

from pico_recon.analysis.report import planes
from pico_recon.cli import main
from support.browser import chromium
from support.cases import COVARIANCE, cartesian
from support.replay import read_file

pytestmark = pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not on the path")

SERIES = {"image": 1, "g": 20, "response": 4000, "snr": 300, "noise": 3000}
MARKUP = '</script><img src=x onerror="document.title=1"> & {{ 1 }}'
HEIGHT, WIDTH = 40, 36


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("profile")) as running:
        yield running


def reconstruct(folder, scan, *options):
    (folder / "raw.mrd").write_bytes(scan.stream())
    assert main(["recon", str(folder / "raw.mrd"), "-o", str(folder / "out.h5"), *options]) == 0
    return folder / "out.h5"


@pytest.fixture(scope="module")
def output(tmp_path_factory):
    """Two slices, echoes and repetitions, with the response and two regions. Slice 1 is dimmer."""
    folder = tmp_path_factory.mktemp("page")
    scan = cartesian().repeated(2, "slice").repeated(2, "contrast").repeated(2)
    for readout in scan.acquisitions:
        readout.data[:] *= 0.5**readout.idx.slice
    scan.header.measurementInformation.protocolName = MARKUP
    scan.header.acquisitionSystemInformation.coilLabel[4].coilName = MARKUP
    labels = np.zeros((2, HEIGHT, WIDTH), int)
    labels[:, 12:18, 14:20], labels[:, 24:28, 14:20] = 1, 5
    np.save(folder / "labels.npy", labels)
    options = ["--set=output.response=true", "--set=recon.lambda=0.05"]
    options += ["--regions", str(folder / "labels.npy")]
    return reconstruct(folder, scan.with_noise(COVARIANCE), *options)


@pytest.fixture(scope="module")
def volume(tmp_path_factory):
    scan = cartesian((8, 20, 16), calibration=12).with_noise(COVARIANCE)
    return reconstruct(tmp_path_factory.mktemp("volume"), scan, "--set=output.complex=true")


def open_report(browser, output, *options):
    page, figures = output.with_suffix(".html"), output.with_suffix(".json")
    assert main(["report", str(output), "--json", str(figures), "--overwrite", *options]) == 0
    browser.open(page)
    return json.loads(figures.read_text())


def stored(output, **counters):
    """Each series (z, y, x) of the first frame with these counters."""
    reply = read_file(output)
    found = {}
    for name, index in SERIES.items():
        for image in reply.series(index):
            if all(getattr(image, counter) == value for counter, value in counters.items()):
                found.setdefault(name, np.abs(image.data[0]))
    return found


def assert_cursor_reads(browser, volumes, z, y, x, over="image"):
    _, height, width = volumes["image"].shape
    browser.point(f"#picture-{over}", ((x + 0.5) / width, (y + 0.5) / height))
    assert f"x = {x}, y = {y}" in browser.text("#cursor")
    for name, values in volumes.items():
        assert float(browser.text(f"#value-{name}")) == pytest.approx(values[z, y, x], rel=6e-5)


def colour(browser, name, y, x):
    canvas = f"document.querySelector('#picture-{name} canvas')"
    return browser.evaluate(f"[...{canvas}.getContext('2d').getImageData({x}, {y}, 1, 1).data]")


def test_the_values_under_the_cursor_are_those_in_the_file(browser, output):
    open_report(browser, output)
    counters = {"slice": 0, "contrast": 0, "repetition": 0}
    for name, over in zip([*counters, None], ["image", "g", "snr", "noise"], strict=True):
        volumes = stored(output, **counters)
        assert len(volumes) == 5
        for y, x in ((13, 22), (27, 11), (0, 0), (HEIGHT - 1, WIDTH - 1)):
            assert_cursor_reads(browser, volumes, 0, y, x, over)
        if name:
            browser.press(f"#step-{name}", "ArrowRight")
            counters[name] = 1
    assert browser.text("#frame-name") == "Slice 1, contrast 1, repetition 1"


def test_the_partitions_of_a_complex_volume(browser, volume):
    open_report(browser, volume)
    assert_cursor_reads(browser, stored(volume), 4, 7, 9)
    browser.enter("#step-partition", 2)
    assert_cursor_reads(browser, stored(volume), 2, 12, 6)


def test_a_page_that_leaves_planes_out_says_so_and_numbers_the_rest(browser, volume, monkeypatch):
    whole = open_report(browser, volume)
    size = browser.evaluate(
        "[...document.querySelectorAll('script[id]')].reduce((n, s) => n + s.text.length, 0)"
    )
    monkeypatch.setattr(planes, "LARGEST_PAGE", 0.75 * size)
    assert open_report(browser, volume) == whole
    assert "4 of the 8 planes" in browser.text("#frames .warning")
    browser.press("#step-partition", "ArrowRight")
    assert_cursor_reads(browser, stored(volume), 6, 10, 7)
    assert "z = 6" in browser.text("#cursor")


def test_a_frame_without_pictures_shows_no_values_of_another(browser, output, monkeypatch):
    monkeypatch.setattr(planes, "LARGEST_PAGE", 1)
    frames = open_report(browser, output)["frames"]
    assert_cursor_reads(browser, stored(output), 0, 13, 22)
    browser.click("#trend", (0.99, 0.5))
    assert browser.text("#frame-name").lower() == frames[-1]["name"]
    assert browser.text("#value-snr") == "not in this page"
    browser.press("#step-repetition", "ArrowLeft")
    assert browser.text("#frame-name").lower() == frames[3]["name"]


def test_the_scanner_format_of_an_earlier_release_is_read_in_true_units(browser, tmp_path):
    output = Path(shutil.copy(Path(__file__).parents[1] / "data/version_1/scanner.h5", tmp_path))
    open_report(browser, output)
    reply = read_file(output)
    slopes = {n: float(reply.meta(i)["RescaleSlope"]) for n, i in SERIES.items() if reply.series(i)}
    assert_cursor_reads(browser, {n: v * slopes[n] for n, v in stored(output).items()}, 0, 8, 9)


def test_frames_share_a_scale_unless_asked_and_the_window_sets_the_colours(browser, output):
    open_report(browser, output)
    shared = float(browser.value("#high-snr"))
    browser.enter("#step-slice", 1)
    assert float(browser.value("#high-snr")) == shared
    browser.click("#own-scale")
    assert float(browser.value("#high-snr")) == pytest.approx(shared / 2, rel=0.1)

    snr = float(stored(output, slice=1)["snr"][0, 13, 22])
    browser.enter("#high-snr", snr + 7)
    browser.enter("#low-snr", snr - 3)
    assert colour(browser, "snr", 13, 22) == list(colormaps["magma"](0.3, bytes=True))
    browser.click("#reset")
    assert browser.value("#low-snr") == "0"


def test_inverse_g_is_labelled_and_drawn(browser, output):
    open_report(browser, output, "--inverse-g")
    g = float(stored(output)["g"][0, 13, 22])
    browser.point("#picture-g", (22.5 / WIDTH, 13.5 / HEIGHT))
    assert browser.text("#value-g") == f"{1 / g:#.4g} (g = {g:#.4g})"
    browser.enter("#high-g", 1 / g / 0.7)
    assert colour(browser, "g", 13, 22) == list(colormaps["viridis"](0.7, bytes=True))


@pytest.mark.parametrize("shape", ["rectangle", "ellipse"])
def test_a_drawn_region_has_the_statistics_of_its_voxels_that_have_maps(browser, output, shape):
    open_report(browser, output)
    browser.enter("#shape", shape)
    browser.drag("#picture-snr", (20.5 / WIDTH, 14.5 / HEIGHT), (0.5 / WIDTH, 0.5 / HEIGHT))
    browser.enter("#step-slice", 1)
    volumes = stored(output, slice=1)
    y, x = np.mgrid[:HEIGHT, :WIDTH]
    inside = (x <= 20) & (y <= 14) & (volumes["noise"][0] > 0)
    if shape == "ellipse":
        inside &= ((x - 10) / 10.5) ** 2 + ((y - 7) / 7.5) ** 2 <= 1
    table = browser.table("#drawn")
    for title, name in (("Image", "image"), ("g-factor", "g"), ("SNR", "snr")):
        v = volumes[name][0][inside]
        expected = [v.size, v.mean(), v.std(ddof=1), v.min(), np.median(v), v.max()]
        assert list(map(float, table[title])) == pytest.approx(expected, rel=6e-4)


def test_the_summary_leads_to_the_worst_frame_and_its_labelled_regions(browser, output):
    frames = open_report(browser, output)["frames"]
    lows = [frame["snr_p5"] for frame in frames]
    worst = frames[np.argmin(lows)]
    *numbers, name = browser.table("#summary table")["SNR, 5th percentile"]
    assert list(map(float, numbers)) == pytest.approx(np.percentile(lows, [0, 50, 100]), rel=6e-4)
    browser.click("#summary .chief a")
    assert browser.text("#frame-name").lower() == name == worst["name"]

    image = stored(output, **worst["counters"])["image"][0]
    region = worst["regions"][1]
    assert region["mean"] == pytest.approx(image[24:28, 14:20].mean(), rel=1e-4)
    expected = [24, region["mean"], region["noise"], region["snr"]]
    assert list(map(float, browser.table("#regions")["5"])) == pytest.approx(expected, rel=6e-4)
    (shown,) = browser.table("#pairs")["1 and 5"]
    assert float(shown) == pytest.approx(worst["pairs"][0]["cnr"], rel=6e-4)
    response = float(browser.table("#object")["Response"][1])
    assert response == pytest.approx(worst["maps"]["response"]["median"], rel=6e-4)
    assert response < 0.99


def test_labels_stay_text_and_nothing_is_fetched(browser, output, tmp_path):
    output = Path(shutil.copy(output, tmp_path))
    with h5py.File(output, "r+") as file:
        attributes = file["dataset/image_1/attributes"]
        warning = MARKUP.replace("&", "&amp;").replace("<", "&lt;")
        item = f"<meta><name>PICO_Warning</name><value>{warning}</value></meta></ismrmrdMeta>"
        attributes[1] = attributes[1].replace(b"</ismrmrdMeta>", item.encode())
    frames = open_report(browser, output)["frames"]
    assert any(MARKUP in frame["warnings"] for frame in frames)
    browser.enter("#step-slice", 1)
    for part in ("#scan", "#channels", "#frame-notes"):
        assert MARKUP in browser.text(part)
    assert MARKUP in browser.evaluate("document.title")
    assert browser.evaluate("document.images.length") == 0
    assert browser.requests == [output.with_suffix(".html").as_uri()]
