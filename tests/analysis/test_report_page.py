"""The report's page in a real browser, against the file as `ismrmrd` reads it."""

import csv
import json
import shutil
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest
from matplotlib import colormaps

from pico_recon.analysis.report import planes
from pico_recon.cli import main
from support.bands import Bands
from support.browser import chromium
from support.cases import COVARIANCE, cartesian
from support.replay import read_file
from support.siemens import as_siemens, facing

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
    if browser.evaluate("localStorage.length"):  # an earlier test has drawn or typed
        browser.evaluate("localStorage.clear()")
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
        shown = browser.text(f"#value-{name}")
        if name != "image" and not volumes["noise"][z, y, x]:
            assert shown == "no value"
        else:
            assert float(shown) == pytest.approx(values[z, y, x], rel=6e-5)


def draw(browser, picture, size, start, end):
    """`size` is the picture's (columns, rows), and the corners are (column, row) in it."""
    places = (np.add(corner, 0.5) / size for corner in (start, end))
    browser.drag(f"#picture-{picture}", *places)


def downloaded_rows(browser, folder):
    with browser.download("#download-csv", folder / "regions.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def assert_recon_takes_the_labels(browser, output, rel):
    """Its regions must have the voxels and the mean that the page gives, in every frame."""
    folder = output.parent
    rows = [row for row in downloaded_rows(browser, folder) if row["quantity"] == "Image"]
    labels = browser.download("#download-labels", folder / "labels.npy")
    again, figures = folder / "again.h5", folder / "again.json"
    assert main(["recon", str(folder / "raw.mrd"), "-o", str(again), "--regions", str(labels)]) == 0
    assert main(["report", str(again), "--json", str(figures)]) == 0
    frames = json.loads(figures.read_text())["frames"]
    theirs = {(f["name"], r["label"]): r for f in frames for r in f["regions"]}
    assert {(row["frame"], int(row["label"])) for row in rows} == theirs.keys()
    for row in rows:
        region = theirs[row["frame"], int(row["label"])]
        assert int(row["voxels"]) == region["voxels"]
        assert float(row["mean"]) == pytest.approx(region["mean"], rel=rel)
    return np.load(labels)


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
    draw(browser, "image-y", (16, 8), (4, 2), (9, 5))
    assert "No figures" in browser.text("#region-1") and not browser.table("#region-1 table")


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
    assert "unknown" in browser.text("#orientation") and "rounded" in browser.text("#orientation")
    assert not browser.text(".plane").strip()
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
    browser.type("#low-snr", "1,5")
    browser.enter("#step-slice", 0)
    browser.click("#own-scale")
    assert browser.value("#low-snr") == "1,5" and "Not applied" in browser.text("#panels")
    browser.type("#low-snr", "9000")
    assert "must be below" in browser.text("#panels")
    browser.type("#high-snr", "9001")
    assert "Not applied" not in browser.text("#panels")
    assert colour(browser, "snr", 13, 22) == list(colormaps["magma"](0.0, bytes=True))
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
def test_a_drawn_region_has_the_statistics_of_its_voxels(browser, output, shape):
    open_report(browser, output)
    browser.enter("#shape", shape)
    browser.drag("#picture-snr", (20.5 / WIDTH, 14.5 / HEIGHT), (0.5 / WIDTH, 0.5 / HEIGHT))
    browser.enter("#step-slice", 1)
    volumes = stored(output, slice=1)
    y, x = np.mgrid[:HEIGHT, :WIDTH]
    inside = (x <= 20) & (y <= 14)
    if shape == "ellipse":
        inside &= ((x - 10) / 10.5) ** 2 + ((y - 7) / 7.5) ** 2 <= 1
    table = browser.table("#region-1 table")
    for title, name in (("Image", "image"), ("g-factor", "g"), ("SNR", "snr")):
        v = volumes[name][0][inside & ((volumes["noise"][0] > 0) | (name == "image"))]
        expected = [v.size, v.mean(), v.std(ddof=1), v.min(), np.median(v), v.max()]
        assert list(map(float, table[title])) == pytest.approx(expected, rel=6e-4)


def test_named_regions_last_and_stay_with_their_scan(browser, output, volume, tmp_path):
    assert main(["report", str(volume), "--overwrite"]) == 0
    open_report(browser, output)
    browser.enter("#shape", "rectangle")
    draw(browser, "g", (WIDTH, HEIGHT), (14, 12), (19, 17))
    browser.press("#picture-image", "ArrowDown", "Enter", "ArrowLeft", "ArrowDown", "Enter")
    names = [MARKUP, '=1+1, "ü"']
    for label, name in enumerate(names, 1):
        browser.type(f"#region-{label} .name", name)
    browser.click("#picture-snr")
    browser.open(volume.with_suffix(".html"))
    assert not browser.text("#region-list")
    browser.open(output.with_suffix(".html"))
    browser.press("body", "ArrowRight")
    browser.press("#region-1 .name", "PageDown")
    assert [browser.value(f"#region-{label} .name") for label in (1, 2)] == names

    frame = browser.text("#frame-name").lower()
    assert frame == "slice 0, contrast 1, repetition 0"
    volumes = stored(output, slice=0, contrast=1, repetition=0)
    first, second = np.s_[0, 12:18, 14:20], np.s_[0, 18:20, 18:20]
    a, b = volumes["image"][first].mean(), volumes["image"][second].mean()
    noise = np.append(volumes["noise"][first], volumes["noise"][second])
    expected = [a - b, (a - b) / (a + b), (a - b) / np.sqrt(np.mean(noise**2))]
    shown = browser.table("#contrast")[f"1: {names[0]} and 2: {names[1]}"]
    assert list(map(float, shown)) == pytest.approx(expected, rel=6e-4)
    rows = downloaded_rows(browser, tmp_path)
    (row,) = (row for row in rows if row["frame"] == frame and row["quantity"] == "Contrast")
    assert [row["region"], row["other_region"]] == [names[0], f"'{names[1]}"]
    assert float(row["contrast"]) == pytest.approx(expected[1], rel=1e-4)
    assert "full covariance" in row["note"] and not browser.evaluate("document.images.length")


@pytest.mark.parametrize("form, rel", [("float", 1e-5), ("scanner", 1e-3)])
def test_labels_drawn_on_turned_slices_select_the_same_voxels(browser, tmp_path, form, rel):
    scan = as_siemens(cartesian((21, 16), calibration=12).repeated(3, "slice"))
    scan = facing(scan, read=(0, 0, -1), phase=(0, -1, 0), normal=(-1, 0, 0))
    output = reconstruct(tmp_path, scan.with_noise(COVARIANCE), f"--set=output.format={form}")
    open_report(browser, output)
    assert browser.text(".plane").split() == ["H", "P", "F", "A"]
    draw(browser, "image", (21, 16), (5, 3), (12, 9))
    browser.enter("#region-1 .first", 1)
    browser.enter("#step-slice", 1)
    browser.enter("#extent", "one")
    browser.enter("#shape", "rectangle")
    draw(browser, "snr", (21, 16), (10, 7), (15, 11))
    assert "overlaps" in browser.text("#region-1")
    labels = assert_recon_takes_the_labels(browser, output, rel)
    assert [np.unique(plane).tolist() for plane in labels] == [[0], [0, 1, 2], [0, 1]]
    if form == "float":  # y runs to the back and x to the head
        assert (labels[1, 10:16, 4:9] == 2).all()


def test_labels_drawn_on_the_three_planes_of_a_volume_select_the_same_voxels(browser, tmp_path):
    scan = cartesian((8, 20, 16), calibration=12).with_noise(COVARIANCE)
    output = reconstruct(tmp_path, facing(scan, (0, 0, 1), (-1, 0, 0), (0, -1, 0)))
    open_report(browser, output)
    names = [line for line in browser.text("figure").splitlines() if "=" in line]
    assert names == ["Coronal, z = 4", "Sagittal, y = 10", "Axial, x = 8"]
    draw(browser, "image", (20, 16), (5, 4), (11, 9))
    browser.enter("#region-1 .last", 5)
    browser.click("#picture-image", (12.5 / 20, 10.5 / 16))
    assert "x = 5, y = 7, z = 4" in browser.text("#cursor")
    draw(browser, "g-y", (8, 16), (2, 6), (5, 12))
    draw(browser, "snr-x", (20, 8), (6, 1), (10, 3))
    labels = assert_recon_takes_the_labels(browser, output, 1e-5)
    flat = [set(np.nonzero(labels == axis + 1)[axis]) for axis in range(3)]
    assert flat == [{4, 5}, {7}, {5}]


def test_a_fit_is_shown_with_each_of_its_echoes(browser, tmp_path):
    scan = cartesian((20, 16), calibration=12).repeated(2, "contrast")
    for readout in scan.acquisitions:
        readout.data[:] *= 0.5**readout.idx.contrast
    options = ["--set=fit.model=decay", "--set=fit.times=5,15"]
    output = reconstruct(tmp_path, scan.with_noise(COVARIANCE / 100), *options)
    open_report(browser, output)
    browser.press("body", "ArrowRight")
    browser.point("#picture-fit", (8.5 / 16, 6.5 / 20))
    for name, index in (("fit", 6000), ("fit_error", 7000)):
        value = read_file(output).series(index)[0].data[0, 0, 6, 8]
        assert value > 0 and float(browser.text(f"#value-{name}")) == pytest.approx(value, rel=6e-5)
    assert float(browser.table("#object")["T2* (ms)"][1]) == pytest.approx(10 / np.log(2), rel=0.05)


def test_multiband_leakage_is_shown(browser, tmp_path):
    bands = Bands(slices=2, coils=8)
    (tmp_path / "raw.mrd").write_bytes(bands.stream(bands.alone() + bands.volume()))
    assert main(["recon", str(tmp_path / "raw.mrd"), "-o", str(tmp_path / "out.h5")]) == 0
    leakage = open_report(browser, tmp_path / "out.h5")["frames"][0]["leakage"]
    assert leakage == float(read_file(tmp_path / "out.h5").meta(3000)["PICO_Leakage"]) > 0
    assert f"leakage: {100 * leakage:#.3g}%" in browser.text("#leakage")


def test_on_a_phone_the_page_fits_and_a_swipe_scrolls(browser, output):
    open_report(browser, output)
    browser.resize(390, 800, touch=True)
    try:
        browser.point("#picture-g", (0.5, 0.5))
        before = browser.evaluate("scrollY")
        browser.swipe("#picture-g", (0.5, 0.9), (0.5, 0.3))
        assert browser.evaluate("scrollY") > before + 100 and not browser.text("#region-list")
        browser.click("#finger")
        browser.swipe("#picture-g", (0.3, 0.7), (0.6, 0.3))
        assert "SNR" in browser.table("#region-1 table")
        browser.evaluate("for (const one of document.querySelectorAll('details')) one.open = true")
        assert browser.evaluate("document.documentElement.scrollWidth") <= 390
    finally:
        browser.resize(1400, 1800)


@pytest.mark.skipif(not shutil.which("pdftotext"), reason="pdftotext is not on the path")
def test_a_print_has_every_failure_and_the_windows_but_no_controls(browser, output, tmp_path):
    baseline = open_report(browser, output)
    baseline["channels"]["noise"] = [2 * level for level in baseline["channels"]["noise"]]
    for frame in baseline["frames"]:
        frame["maps"]["snr"]["median"] /= 2
    page, figures = tmp_path / "failed.html", tmp_path / "failed.json"
    (tmp_path / "baseline.json").write_text(json.dumps(baseline))
    options = ["--json", str(figures), "--baseline", str(tmp_path / "baseline.json")]
    assert main(["report", str(output), "-o", str(page), *options]) == 1
    browser.open(page)
    assert browser.evaluate("document.querySelectorAll('details:not([open]) .beyond').length")
    browser.type("#high-snr", "123.45")
    browser.pdf(tmp_path / "page.pdf")
    command = ["pdftotext", "-raw", tmp_path / "page.pdf", "-"]
    printed = "".join(subprocess.check_output(command, text=True).lower().split())
    report = json.loads(figures.read_text())
    for text in [*report["failures"], "123.45"]:
        assert "".join(text.lower().split()) in printed
    rows = browser.evaluate("document.querySelectorAll('#baseline .beyond').length")
    assert printed.count(",exceeded") == rows >= sum(one["failed"] for one in report["changes"])
    assert not any(word in printed for word in ("reset", "dragto", "download", "pageup"))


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
