"""Patches of neighbouring samples of all channels, from the outer part of Cartesian k-space."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..base.arrays import Array
from .whitening import PASSBAND

# The size and the number of the patches. These values are empirical.
_FEWEST_SAMPLES, _MOST_SAMPLES = 4, 49  # of one channel in a patch: 2 × 2 to 7 × 7
_FEWEST_PATCHES_PER_ROW, _MOST_PATCHES_PER_ROW = 4, 12
_REACH = 8  # the greatest distance, in lines, from a patch's first line to its others
_GROUPS_KEPT = 0.3  # a line is added to the patches only if this share of them has it
_TIE_BREAK = 0.1  # of a line; among equally near lines, the later one comes first


def outer_patches(readouts: Sequence[Array], lines: Array, most_rows: int) -> Array | None:
    """(patch, channel, sample) in complex128, the furthest from the centre first.

    `readouts` (channel, sample) lie at `lines` (readout, z y). None if they hold too few patches.
    `most_rows` is the aim for channels × samples in a patch.
    """
    channels, length = readouts[0].shape
    size = int(np.clip(most_rows // channels, _FEWEST_SAMPLES, _MOST_SAMPLES))
    size = min(size, len(lines) * length // (2 * _FEWEST_PATCHES_PER_ROW * channels))
    width = max(2, round(math.sqrt(size)))
    # Tapers along the readout keep out the frequencies at which a receiver's filter rolls off.
    run = math.ceil((width + 0.5) / (2 * PASSBAND))
    if size < _FEWEST_SAMPLES or length < 2 * run:
        return None
    tapers = _slepian_tapers(run, width)
    starts = length - run + 1
    groups = _neighbours(lines, size // width, _FEWEST_PATCHES_PER_ROW * channels * width / starts)
    if groups.shape[1] < 2:
        return None

    rows = channels * width * groups.shape[1]
    fewest, most = _FEWEST_PATCHES_PER_ROW * rows, _MOST_PATCHES_PER_ROW * rows
    # A seeded draw, since a fixed stride could meet the same places in every readout.
    total = len(groups) * starts
    drawn = np.random.default_rng(0).choice(total, min(total, 2 * most), replace=False)
    group, start = np.divmod(drawn, starts)
    raw = _runs(readouts, groups[group], start, run)
    magnitude = np.einsum("pmcs->pms", np.abs(raw))  # summed over the channels
    acquired = np.all(magnitude > 0, axis=(1, 2))  # zero filling is not noise
    if np.count_nonzero(acquired) < fewest:
        return None
    extent = [*(np.ptp(lines, axis=0) + 1), length]
    places = np.column_stack([lines[groups[group, 0]], start]) / extent
    centre = places[magnitude.max(axis=(1, 2)).argmax()]
    furthest_first = np.argsort(-np.linalg.norm(places - centre, axis=1), kind="stable")
    usable = furthest_first[acquired[furthest_first]]
    raw = raw[usable[: max(len(usable) // 2, fewest)]]
    tapered = np.tensordot(raw, tapers.T, 1)  # (patch, member, channel, taper)
    patches: Array = tapered.swapaxes(1, 2).reshape(len(raw), channels, -1)
    return patches


def _neighbours(lines: Array, count: int, needed: float) -> Array:
    """Indices (group, member) of up to `count` lines with the same offsets in each group.

    Members are added, the nearest first, while `needed` groups for each member remain.
    """
    places = lines - lines.min(axis=0) + _REACH
    index = np.full(places.max(axis=0) + _REACH + 1, -1)
    index[tuple(places.T)] = np.arange(len(lines))
    groups = index[index >= 0][:, None]
    offsets = np.argwhere(np.ones((2 * _REACH + 1,) * 2)) - _REACH
    nearest_first = np.argsort(np.linalg.norm(offsets - _TIE_BREAK, axis=1), kind="stable")
    for offset in offsets[nearest_first[1:]]:
        if groups.shape[1] == count:
            break
        found = index[tuple((places[groups[:, 0]] + offset).T)]
        fewest = max(_GROUPS_KEPT * len(groups), needed * (groups.shape[1] + 1))
        if np.count_nonzero(found >= 0) >= fewest:
            groups = np.column_stack([groups, found])[found >= 0]
    return groups


def _runs(readouts: Sequence[Array], members: Array, starts: Array, length: int) -> Array:
    """(patch, member, channel, sample), from the readouts `members` (patch, member).

    Each patch begins at its sample in `starts` (patch,).
    """
    runs = np.empty((members.size, len(readouts[0]), length), readouts[0].dtype)
    first_samples = np.repeat(starts, members.shape[1])
    order = np.argsort(members, axis=None, kind="stable")
    used, firsts = np.unique(members.flat[order], return_index=True)
    for readout, places in zip(used, np.split(order, firsts[1:]), strict=True):
        windows = sliding_window_view(readouts[readout], length, axis=1).swapaxes(0, 1)
        runs[places] = windows[first_samples[places]]
    return runs.reshape(*members.shape, *runs.shape[1:])


def _slepian_tapers(length: int, count: int) -> Array:
    """(count, length): the orthonormal sequences with the most of their energy in the passband.

    They are those of `scipy.signal.windows.dpss`, whose import takes a fifth of a cold start.
    """
    n = np.arange(length)
    diagonal = ((length - 1) / 2 - n) ** 2 * np.cos(2 * np.pi * PASSBAND)
    below = n[1:] * (length - n[1:]) / 2
    tapers: Array = np.linalg.eigh(np.diag(diagonal) + np.diag(below, -1))[1][:, ::-1][:, :count].T
    return tapers
