"""The reported error against dense solves, on small problems that nothing was tuned on."""

import dataclasses
import functools

import pytest
from benchmarks.honesty import KINDS, problem
from benchmarks.random_scans import doors
from benchmarks.random_scans.model import Dense
from benchmarks.random_scans.scans import random_scan

from support.dense import error


@pytest.mark.parametrize(("sampling", "coils"), KINDS)
def test_the_true_error_is_at_most_a_little_above_the_reported_one(sampling, coils):
    case = problem(sampling, coils, side=24, seed=0)
    result = case.run(seed=0, target=0.02)
    assert error(result.noise, case.noise) <= 1.3 * result.estimated_error <= 1.3 * 0.02


@pytest.mark.parametrize("seed", range(12))
def test_the_error_holds_where_one_pair_of_voxels_has_most_of_it(seed):
    """At some seeds that pair's error is real, and the error sample cannot see it."""
    scan, truth = scan_with_one_strong_pair()
    result = doors.predicted(dataclasses.replace(scan, settings=scan.settings | {"seed": seed}))
    assert error(result.noise, truth) <= 1.3 * result.estimated_error


@functools.cache
def scan_with_one_strong_pair():
    scan = random_scan(442)
    scan.settings["output.response"] = False
    return scan, Dense(scan, scan.settings["recon.lambda"]).noise()
