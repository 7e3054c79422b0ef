"""The four series: their order, geometry and meta attributes."""

import json

import numpy as np
import pytest

from pico_recon.recon import maps_job
from pico_recon.simulate.kspace import radial
from pico_recon.simulate.objects import loop_coils, phantom
from support.cases import COILS, COVARIANCE, cartesian, non_cartesian
from support.dense import error
from support.replay import IMAGE, NOISE, G, replay

RADIAL = non_cartesian(radial(30, 48), (24, 24)).with_noise(COVARIANCE)


def test_each_frame_gives_four_images_with_its_geometry():
    scan = cartesian((40, 36), oversampling=2).repeated(2, "slice").repeated(2, "contrast")
    for readout in scan.acquisitions:
        readout.position[:] = 1, 2, 10 * readout.idx.slice
        readout.read_dir[:], readout.phase_dir[:] = (0, 1, 0), (-1, 0, 0)
    reply = replay(scan.with_noise(COVARIANCE))
    assert [image.image_series_index for image in reply.images] == [1, 20, 300, 3000] * 4
    assert [(i.contrast, i.slice, i.image_index) for i in reply.series(G)] == [
        (0, 0, 1), (0, 1, 2), (1, 0, 3), (1, 1, 4)
    ]  # fmt: skip
    for image in reply.images:
        assert image.data.shape == (1, 1, 40, 36) and image.data.dtype == np.float32
        assert tuple(image.field_of_view) == (72, 80, 2)
        assert tuple(image.position) == (1, 2, 10 * image.slice)
        assert (tuple(image.read_dir), tuple(image.phase_dir)) == ((0, 1, 0), (-1, 0, 0))
    roles = [reply.meta(series)["GADGETRON_DataRole"] for series in (1, 20, 300, 3000)]
    assert roles == ["Image", "Gfactor", "SNR_MAP", "STD_MAP"]
    meta = reply.meta(G)
    names = ("Estimator", "Samples", "EstimatedError", "NoiseSource")
    assert [meta[f"PICO_{name}"] for name in names] == ["exact", "0", "0", "scan"]


def test_the_complex_image_is_the_object_in_its_own_units():
    scan = cartesian((40, 36), oversampling=2).with_noise(COVARIANCE / 1e4)
    reply = replay(scan, {"output.complex": True}, loop_coils(COILS, (40, 36)))
    assert reply[IMAGE].dtype == np.complex64 and reply[NOISE].dtype == np.float32
    assert error(reply[IMAGE], phantom((40, 36))) < 0.002


def test_the_recorded_settings_reproduce_the_maps():
    first = replay(RADIAL, {"seed": 7, "noise_map.samples": 5, "recon.lambda": 0.2})
    again = replay(RADIAL, json.loads(first.meta()["PICO_Settings"]))
    assert np.array_equal(first[NOISE], again[NOISE])


def test_the_image_arrives_although_its_maps_fail(monkeypatch):
    monkeypatch.setattr(maps_job, "estimate_variance", lambda *_: 1 / 0)
    reply = replay(cartesian().repeated(2).with_noise(COVARIANCE))
    assert [image.image_series_index for image in reply.images] == [1, 1]
    assert "repetition 1: no maps: ZeroDivisionError" in reply.errors[1]


@pytest.mark.parametrize(
    ("budget", "stop"), [("max_samples=4", "sample_budget"), ("time_budget=0.001", "time_budget")]
)
def test_the_meta_attributes_name_a_budget(budget, stop):
    key, value = budget.split("=")
    meta = replay(RADIAL, {f"noise_map.{key}": value}).meta()
    assert meta["PICO_StoppedBy"] == stop and float(meta["PICO_EstimatedError"]) > 0.01


def test_an_image_that_did_not_converge_says_so():
    reply = replay(RADIAL, {"recon.max_iterations": 2})
    assert reply.meta(IMAGE)["PICO_Converged"] == "0" and "did not converge" in reply.warnings
