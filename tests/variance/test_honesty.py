"""The reported error against dense solves, on small problems that nothing was tuned on."""

import pytest
from benchmarks.honesty import KINDS, problem

from support.dense import error


@pytest.mark.parametrize(("sampling", "coils"), KINDS)
def test_the_true_error_is_at_most_a_little_above_the_reported_one(sampling, coils):
    case = problem(sampling, coils, side=24, seed=0)
    result = case.run(seed=0, target=0.02)
    assert error(result.noise, case.noise) <= 1.3 * result.estimated_error <= 1.3 * 0.02
