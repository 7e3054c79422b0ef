"""`coils.support=object`."""

import csv

import numpy as np
import pytest
from scipy.ndimage import binary_dilation, binary_fill_holes

import pico_recon
from pico_recon.cli import main
from pico_recon.simulate.kspace import on_grid, spiral
from pico_recon.simulate.objects import loop_coils, phantom
from pico_recon.simulate.scans import RawScan, cartesian_scan
from support.cases import COILS, COVARIANCE, cartesian, non_cartesian
from support.replay import G, replay

SHAPE = (40, 36)
OBJECT = {"coils.support": "object", "noise_map.samples": 2}


def assert_ends_at(g, image):
    outline, support = binary_fill_holes(np.abs(image) > 0.01), np.squeeze(g) > 0
    assert support[outline].mean() > 0.99
    assert not support[~binary_dilation(outline, iterations=2)].any()


@pytest.mark.parametrize(
    ("scan", "settings"),
    [
        (lambda: cartesian(SHAPE), {}),
        (lambda: cartesian(SHAPE), {"coils.sets": 2}),
        (lambda: cartesian(SHAPE), {"coils.method": "jsense", "recon.method": "tv"}),
        (lambda: non_cartesian(spiral(40, 8, 400), SHAPE), {}),
    ],
)
def test_the_maps_end_at_the_object_and_keep_its_dark_inside(scan, settings):
    reply = replay(scan().with_noise(COVARIANCE / 4), OBJECT | settings)
    assert_ends_at(reply[G], phantom(SHAPE))


def test_one_set_of_given_maps_ends_at_the_object_of_each_slice(tmp_path):
    maps, images = loop_coils(COILS, SHAPE), [np.roll(phantom(SHAPE), n, 1) for n in (-4, 4)]
    first, second = (cartesian_scan(on_grid(maps * image)) for image in images)
    for readout in second.acquisitions:
        readout.idx.slice, readout.position[2] = 1, 10
    scan = RawScan(first.header, first.acquisitions + second.acquisitions)
    scan.with_noise(COVARIANCE / 4).write(tmp_path / "raw.h5")
    for frame, image in zip(pico_recon.read(tmp_path / "raw.h5"), images, strict=True):
        assert_ends_at(pico_recon.reconstruct(frame, maps, settings=OBJECT).g, image)


def test_predicted_simultaneous_slices_end_at_their_own_objects_which_must_be_given():
    maps, images = loop_coils(COILS, (2, *SHAPE)), [np.roll(phantom(SHAPE), n, 1) for n in (-4, 4)]
    settings = OBJECT | {"multiband.factor": 2, "multiband.shift": 0.5}
    result = pico_recon.predict(maps, image=images, noise_covariance=1e-5, settings=settings)
    for g, image in zip(result.g, images, strict=True):
        assert_ends_at(g, image)
    with pytest.raises(pico_recon.InputError, match="give an image"):
        pico_recon.predict(maps, settings=settings)


def test_mean_g_is_that_of_mr_optimum(shared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("pico_recon.commands.compare.comparison_png", lambda *_: b"")
    monkeypatch.setattr("pico_recon.commands.compare.coil_figure", lambda *_: (b"", b""))
    peer = np.load(shared / "peers/mr_optimum.npz")
    theirs = [peer[f"g_R{r}"][peer[f"g_R{r}"] > 0].mean() for r in (2, 3, 4)]
    cartesian_scan(peer["kspace"]).write(tmp_path / "raw.h5")
    assert (
        main(["compare", "raw.h5", "--accelerate", "2", "3", "4", "--set", "coils.support=object"])
        == 0
    )
    rows = csv.DictReader((tmp_path / "raw_compare/compare.csv").read_text().splitlines())
    assert [float(row["g_mean"]) for row in rows] == pytest.approx(theirs, rel=0.08)
    for factor, mean in zip((2, 3, 4), theirs, strict=True):
        cartesian_scan(peer["kspace"], None, 24, None, (1, factor)).write(tmp_path / f"{factor}.h5")
        (frame,) = pico_recon.read(f"{factor}.h5")
        g = pico_recon.reconstruct(frame, settings=OBJECT).g
        assert g[g > 0].mean() == pytest.approx(mean, rel=0.08)
