"""Noise as users bring it."""

import numpy as np
import pytest

from pico_recon.cli import main
from pico_recon.simulate.objects import loop_coils
from pico_recon.simulate.scans import RawScan
from support.cases import (
    COILS,
    COVARIANCE,
    assert_matches_repeats,
    cartesian,
    changed,
    filtered,
    receiver_gain,
)
from support.dense import error
from support.replay import NOISE, assert_same_maps, read_file, replay

SHAPE = (40, 36)
MAPS = loop_coils(COILS, SHAPE)
SCAN = cartesian(SHAPE, oversampling=2).with_noise(COVARIANCE)
NOISE_PART, DATA_PART = SCAN.acquisitions[:32], SCAN.acquisitions[32:]


@pytest.mark.parametrize("stated", [True, False])
def test_a_receiver_filter_is_allowed_for_whether_the_header_states_it_or_not(stated):
    scan = cartesian(SHAPE, oversampling=2).repeated(60).with_noise(COVARIANCE / 4)
    scan = filtered(scan)
    factor = float(np.mean(receiver_gain(256) ** 2)) if stated else None
    scan.header.acquisitionSystemInformation.relativeReceiverNoiseBandwidth = factor
    assert_matches_repeats(replay(scan, coil_maps=MAPS))


def test_a_dwell_time_of_zero_is_taken_as_equal():
    zero, equal = changed(SCAN), changed(SCAN)
    for without, same in zip(zero.acquisitions, equal.acquisitions, strict=True):
        without.sample_time_us, same.sample_time_us = 0, 5
    reply = replay(zero)
    assert_same_maps(reply, replay(equal))
    assert "dwell time is 0" in reply.warnings


def test_a_separate_noise_scan_is_matched_by_label(tmp_path):
    order = [3, 0, 5, 1, 2, 4]
    noise = changed(RawScan(SCAN.header, NOISE_PART), lambda data: data[order])
    system = noise.header.acquisitionSystemInformation
    system.coilLabel = [system.coilLabel[n] for n in order]
    raw = RawScan(SCAN.header, DATA_PART).write(tmp_path / "raw.h5")
    options = ["-o", str(tmp_path / "out.h5"), "--noise", str(noise.write(tmp_path / "noise.h5"))]
    assert main(["recon", str(raw), *options]) == 0
    assert_same_maps(read_file(tmp_path / "out.h5"), replay(SCAN))


@pytest.mark.parametrize("factor", [1e-6, 1e6])
@pytest.mark.parametrize("method", ["sense", "tv"])
@pytest.mark.parametrize("maps", [None, MAPS], ids=["own", "given"])
def test_the_scale_of_the_samples_does_not_matter(factor, method, maps):
    settings = {"recon.method": method, "noise_map.samples": 1, "recon.max_iterations": 5}
    reply = replay(changed(SCAN, lambda data: data * factor), settings, maps)
    assert_same_maps(reply, replay(SCAN, settings, maps), 5e-3)


@pytest.mark.parametrize(
    ("mix", "warning"),
    [
        (np.diag([1, 1, 0, 1, 1, 1]), "channel 2 (C2) is dead"),
        (np.eye(COILS)[[0, 1, 0, 3, 4, 5]], "channel 2 (C2) duplicates channel 0"),
    ],
)
def test_a_dead_or_duplicated_channel_counts_as_absent(mix, warning):
    reply = replay(changed(SCAN, lambda data: mix @ data))
    assert warning in reply.warnings
    assert_same_maps(reply, replay(changed(SCAN, lambda data: data[[0, 1, 3, 4, 5]])), 5e-3)


def test_a_noisy_channel_is_named_and_weighed_rightly():
    gain = np.diag([1, 1, 1, 1, 5, 1])
    reply = replay(cartesian(SHAPE).repeated(30).with_noise(gain @ COVARIANCE @ gain / 4))
    assert "channel 4 (C4) has" in reply.warnings
    assert_matches_repeats(reply)


@pytest.mark.parametrize(
    ("cut", "cause"),
    [(np.s_[:4], "noise has 4 channels, but the data have 6"), (np.s_[:, :5], "5 noise samples")],
)
def test_unusable_noise_is_named(cut, cause):
    noise = changed(RawScan(SCAN.header, NOISE_PART[:1]), lambda data: data[cut])
    assert cause in replay(RawScan(SCAN.header, noise.acquisitions + DATA_PART)).errors[0]


def test_noise_that_a_file_stores_last_is_used(tmp_path):
    raw = RawScan(SCAN.header, DATA_PART + NOISE_PART).write(tmp_path / "raw.h5")
    assert main(["recon", str(raw), "-o", str(tmp_path / "out.h5")]) == 0
    assert error(read_file(tmp_path / "out.h5")[NOISE], replay(SCAN)[NOISE]) < 1e-6
