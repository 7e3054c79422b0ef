"""The first of the random scans that `./run benchmark` checks, and that the check can fail."""

import dataclasses

import pytest
from benchmarks.random_scans.check import faults_of
from benchmarks.random_scans.joint import multiband_faults, subspace_faults, two_set_faults
from benchmarks.random_scans.off_resonance import off_resonance_faults

from pico_recon.encoding import off_resonance
from pico_recon.recon import maps_job

DENSE, REPEATS = 0, 1  # scans whose maps are held against each of the two
ONCE_WRONG = (
    442,  # an error that lies in one pair of voxels
    538,  # ESPIRiT with the echo near the edge of its block
    640,  # a small map given up as stalled
    838,  # a noise scan doubted by chance
    1262,  # faint signal taken for a channel's noise
    1335,  # an error that lies in a few voxels of high g
    1876,  # a shutter taken for a scan that broke off
    1942,  # a shutter taken for ringing
)


@pytest.mark.parametrize("seed", [*range(24), *ONCE_WRONG])
def test_a_random_scan_has_no_fault(seed):
    assert faults_of(seed) == []


@pytest.mark.parametrize("seed", [0, 1, 2, 96])  # 96 has voxels that are dark in both sets
def test_a_random_scan_with_two_sets_has_no_fault(seed):
    assert two_set_faults(seed) == []


@pytest.mark.parametrize("seed", [0, 1, 2, 57])  # 57 has a frame of only two readouts
def test_a_random_scan_in_a_subspace_has_no_fault(seed):
    assert subspace_faults(seed) == []


@pytest.mark.parametrize("seed", [0, 1, 2, 166])  # 166 has too few central lines for its shift
def test_a_random_scan_of_simultaneous_slices_has_no_fault(seed):
    assert multiband_faults(seed) == []


# Lines in 3D, TV, a spiral, a block, a fully sampled axis that the field couples, and spokes.
@pytest.mark.parametrize("seed", [0, 4, 5, 12, 13, 15])
def test_a_random_scan_with_a_field_map_has_no_fault(seed):
    assert off_resonance_faults(seed) == []


def test_a_field_map_that_is_a_tenth_too_weak_is_found(monkeypatch):
    def weaker(self, maps, sampling, field, *rest, init=off_resonance.OffResonantEncoding.__init__):
        init(self, maps, sampling, dataclasses.replace(field, times=0.9 * field.times), *rest)

    monkeypatch.setattr(off_resonance.OffResonantEncoding, "__init__", weaker)
    assert any("the error of the image" in fault for fault in off_resonance_faults(0))


@pytest.mark.parametrize(
    ("seed", "spoil"),
    [
        (DENSE, lambda variance: 1.01 * variance),
        (DENSE, lambda variance: variance.flip(1)),
        (DENSE, lambda variance: (variance > 0) * variance.mean()),
        (REPEATS, lambda variance: 2 * variance),
    ],
    ids=["1% high", "turned", "flat", "√2 high"],
)
def test_a_wrong_map_is_found(seed, spoil, monkeypatch):
    def spoiled(*arguments, estimate_variance=maps_job.estimate_variance):
        estimate = estimate_variance(*arguments)
        return dataclasses.replace(estimate, variance=spoil(estimate.variance))

    monkeypatch.setattr(maps_job, "estimate_variance", spoiled)
    assert any("the noise" in fault or "repeats over" in fault for fault in faults_of(seed))
