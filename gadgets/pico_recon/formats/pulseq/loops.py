"""Which image each ADC belongs to: by the sequence's labels, and else by what it plays.

Excitations at several frequencies are slices. Each line at several times after an excitation gives
echoes, and with several inversion times or flip angles further contrasts. Different lines after one
excitation are segments of one image. Passes through k-space are repetitions, and any other repeat
is an average. The labels LIN, PAR, SEG and REV are not needed, since the gradients tell.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np

from ...base.arrays import Array
from ...base.errors import InputError
from ...scan.readout import Counters
from .sequence import Adc, Shot

Place = tuple[int, ...]  # equal for ADCs that sample the same part of k-space

_COUNTER_VALUES = 1 << 16  # ISMRMRD's counters are uint16
_SAME_TIME = 1e-5  # s: one step of the gradients' raster
_SAME_SLICE = 1e-5  # m


def shot_of(adc: Adc) -> Shot:
    assert adc.shot is not None
    return adc.shot


def echo_time(adc: Adc) -> float:
    """s from the excitation to where this ADC is nearest to k = 0, maybe between samples."""
    distance = np.linalg.norm(adc.k, axis=1)
    step = np.linalg.norm(np.diff(adc.k, axis=0), axis=1).max(initial=0)
    nearest = np.flatnonzero(distance**2 <= distance.min() ** 2 + (step / 4) ** 2)
    return float(adc.times[nearest[nearest <= nearest[0] + 1]].mean())


def slices_of(adcs: list[Adc]) -> dict[Adc, int]:
    """By the label, or else in the order of the places that the pulses excite."""
    if len({adc.labels.get("SLC", 0) for adc in adcs}) > 1:
        return {adc: _label(adc, "SLC") for adc in adcs}
    offsets = [tuple(round(x / _SAME_SLICE) for x in shot_of(adc).offset) for adc in adcs]
    return dict(zip(adcs, _ranks(offsets), strict=True))


def loops_of(
    places: dict[Adc, Place], slices: dict[Adc, int], each_is_an_echo: bool
) -> dict[Adc, Counters]:
    """The counters, without the encoding steps. ADCs that turn out to be navigators get none.

    With `each_is_an_echo`, as for spokes, the ADCs of one shot are echoes wherever they lie.
    """
    counters = {adc: _labelled(adc, slices[adc]) for adc in places}

    def count(name: str, find: Callable[[list[Adc]], dict[Adc, int]]) -> None:
        """Within each image so far, on top of the values that the counter has."""
        found: dict[Adc, int] = {}
        for group in _grouped(counters, counters.__getitem__):
            found |= find(group)
        values = 1 + max(found.values())
        for adc, old in list(counters.items()):
            if adc in found:
                changed: dict[str, Any] = {name: old.named(name) * values + found[adc]}
                counters[adc] = old._replace(**changed)
            else:
                del counters[adc]

    if each_is_an_echo:
        count("contrast", lambda adcs: _arrivals(adcs, shot_of))
    count("contrast", lambda adcs: _echoes(adcs, places))
    count("contrast", lambda adcs: _preparations(adcs, places))
    count("repetition", lambda adcs: _repetitions(adcs, places))
    count("average", lambda adcs: _arrivals(adcs, places.__getitem__))
    return counters


def _echoes(adcs: list[Adc], places: dict[Adc, Place]) -> dict[Adc, int]:
    """A place that is sampled at several times after an excitation has that many echoes.

    A place with more times than most, such as EPI's central line, keeps those nearest to its
    neighbour's. The others are navigators.
    """
    ticks = {adc: round(echo_time(adc) / _SAME_TIME) for adc in adcs}
    groups = {places[group[0]]: group for group in _grouped(adcs, places.__getitem__)}
    times = {place: _distinct(ticks[adc] for adc in group) for place, group in groups.items()}
    usual = Counter(map(len, times.values())).most_common(1)[0][0]
    regular = [place for place in times if len(times[place]) == usual]
    regular_places = np.array(regular)
    echoes: dict[Adc, int] = {}
    for place, group in groups.items():
        own = wanted = times[place]
        if len(own) != usual:
            wanted = times[regular[np.abs(regular_places - place).sum(axis=1).argmin()]]
        kept = {_nearest(own, time) for time in wanted} if len(own) > usual else range(len(own))
        for adc in group:
            if _nearest(own, ticks[adc]) in kept:
                echoes[adc] = _nearest(wanted, ticks[adc])
    return echoes


def _preparations(adcs: list[Adc], places: dict[Adc, Place]) -> dict[Adc, int]:
    """Contrasts by inversion time and flip angle, if every place is sampled with as many."""
    ranks: dict[Adc, int] = {}
    numbers = set()
    for group in _grouped(adcs, places.__getitem__):
        shots = map(shot_of, group)
        own = _ranks([(round(s.inversion_time / _SAME_TIME), round(s.flip_angle)) for s in shots])
        ranks |= zip(group, own, strict=True)
        numbers.add(max(own))
    return ranks if len(numbers) == 1 else dict.fromkeys(adcs, 0)


def _repetitions(adcs: list[Adc], places: dict[Adc, Place]) -> dict[Adc, int]:
    """Passes through k-space that follow each other. Repeats within a pass are averages."""
    # The ADCs that repeat a place at once count as one visit.
    visits = [a for n, a in enumerate(adcs) if not n or places[a] != places[adcs[n - 1]]]
    passes = _arrivals(visits, places.__getitem__)
    sizes = np.bincount(list(passes.values()))
    if (np.diff(list(passes.values())) < 0).any() or sizes.min() < sizes.max() / 2:
        return dict.fromkeys(adcs, 0)
    latest = np.maximum.accumulate([passes.get(adc, 0) for adc in adcs])
    return dict(zip(adcs, latest.tolist(), strict=True))


def _arrivals(adcs: list[Adc], key: Callable[[Adc], Hashable]) -> dict[Adc, int]:
    """For each ADC, in their order, how many with the same key came before it."""
    seen, arrivals = Counter[Hashable](), {}
    for adc in adcs:
        arrivals[adc] = seen[key(adc)]
        seen[key(adc)] += 1
    return arrivals


def _grouped(adcs: Iterable[Adc], key: Callable[[Adc], Hashable]) -> list[list[Adc]]:
    groups = defaultdict(list)
    for adc in adcs:
        groups[key(adc)].append(adc)
    return list(groups.values())


def _ranks(values: list[tuple[int, ...]]) -> list[int]:
    rank = {value: number for number, value in enumerate(sorted(set(values)))}
    return [rank[value] for value in values]


def _distinct(ticks: Iterable[int]) -> Array:
    """In rising order. Neighbouring ticks are one time that was rounded both ways."""
    times = np.array(sorted(set(ticks)))
    return np.asarray(times[np.diff(times, prepend=times[0] - 2) > 1])


def _nearest(times: Array, time: int) -> int:
    return int(np.abs(times - time).argmin())


def _labelled(adc: Adc, slice_: int) -> Counters:
    return Counters(
        average=_label(adc, "AVG"),
        slice=slice_,
        contrast=_label(adc, "ECO"),
        phase=_label(adc, "PHS"),
        repetition=_label(adc, "REP"),
        set=_label(adc, "SET"),
    )


def _label(adc: Adc, name: str) -> int:
    value = adc.labels.get(name, 0)
    if not 0 <= value < _COUNTER_VALUES:
        raise InputError(f"its label {name} is {value}, outside 0 to {_COUNTER_VALUES - 1}")
    return value
