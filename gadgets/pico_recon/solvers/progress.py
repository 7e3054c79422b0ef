"""How often an iteration checks whether it has converged.

A check makes the host wait for a GPU. So a GPU runs many steps between checks, in which whatever
has converged stands still. The result does not depend on when the checks are made.
"""

import math

import torch

_FIRST_STEPS = 4  # enough to show the rate of convergence
_MOST_STEPS = 32  # bounds the steps that are wasted when the rate changes


def steps_until_next_check(device: torch.device, done: int, first: float, now: float) -> int:
    """On a GPU, the steps that are left if the error keeps falling at its mean rate so far.

    `first` and `now` are the error over its goal, at the start and after `done` steps.
    """
    if device.type == "cpu":
        return 1
    if done == 0 or not 1 < now < first < math.inf:
        return min(max(_FIRST_STEPS, done), _MOST_STEPS)
    left = done * math.log(now) / math.log(first / now)
    return min(math.ceil(left), _MOST_STEPS)


def steps_at_unknown_rate(device: torch.device) -> int:
    """The steps between checks of an iteration whose error shows no steady rate."""
    return 1 if device.type == "cpu" else 2 * _FIRST_STEPS
