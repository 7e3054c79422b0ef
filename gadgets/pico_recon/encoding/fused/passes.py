"""One coil's share of the product, in three passes that each work on a line in the CPU's cache.

    1. times the coil's map, and FFT along y
    2. FFT along z and x, times the spectrum, and back along x and z
    3. back along y, times the conjugate map, and add to the sum over coils

The lanes of a vector hold neighbouring lines, which all take the same steps: a strip of neighbours
in x for passes 1 and 3, and a strip of neighbours in ky for pass 2. So the lanes are full, however
many coils there are. Between the passes, squares of `LANES` × `LANES` numbers are transposed.

A term is a coil and a parity of ky: the even and the odd frequencies take the passes in turn, which
halves what must stay in the cache. A channel is what takes FFTs of its own: each component, or
their sum if the spectrum treats them alike.
"""

from typing import NamedTuple

from ...base.arrays import Array
from ...base.compiled import compiled, inlined
from ...base.lanes import LANES, conj, load, load_parts, scaled, store, transpose, zero
from .fft import Axis, after, forward, inverse, merge, split, start


class Scratch(NamedTuple):
    """Points that one thread works on."""

    lines: Array  # (channel, y), a whole number of strips long
    hybrid: Array  # (strip of ky, channel, z, x), between the passes
    odd_z: Array  # (channel, z, x), for the odd frequencies
    odd_x: Array  # (channel, x)
    mixed: Array  # (channel,)


@compiled
def three_passes(
    totals: Array,
    images: Array,
    maps: Array,
    spectrum: Array,
    axes: tuple[Axis, Axis, Axis],
    terms: tuple[int, int],
    scratch: Scratch,
) -> None:
    """Add a range of `terms` of the product with `images` to `totals`.

    Both are points (batch, plane, component, z, strip of x, y), and `maps` are points
    (plane, coil, component, z, strip of x, y). One component of those may serve for all.
    `spectrum` is from `layout.packed_spectrum`.
    """
    z, y, x = axes
    lines, hybrid, odd_z, odd_x, mixed = scratch
    for plane in range(len(maps)):
        for member in range(len(images)):
            for term in range(terms[0], terms[1]):
                coil, parity = divmod(term, y.parities)
                coil_map, ramp = maps[plane, coil], y.ramps[parity]
                _first_pass(hybrid, images[member, plane], coil_map, ramp, y, lines)
                for strip in range(len(hybrid)):
                    _second_pass(hybrid[strip], spectrum[parity, strip], z, x, odd_z, odd_x, mixed)
                _third_pass(totals[member, plane], hybrid, coil_map, ramp, y, lines)


@compiled
def one_pass(
    totals: Array,
    images: Array,
    maps: Array,
    spectrum: Array,
    axes: tuple[Axis, Axis, Axis],
    terms: tuple[int, int],
    scratch: Scratch,
) -> None:
    """The same, if only y is transformed. A strip then goes through all its terms in the cache."""
    y, lines = axes[1], scratch.lines
    for plane in range(len(maps)):
        for strip in range(maps.shape[4]):
            for member in range(len(images)):
                image, total = (
                    images[member, plane, :, 0, strip],
                    totals[member, plane, :, 0, strip],
                )
                for term in range(terms[0], terms[1]):
                    coil, parity = divmod(term, y.parities)
                    coil_map, ramp = maps[plane, coil, :, 0, strip], y.ramps[parity]
                    next_map = start(coil_map) + maps.strides[1]
                    _times_map(lines, image, coil_map, ramp)
                    for line in lines:
                        forward(line, y, next_map, next_map)
                    _times_spectrum(lines, spectrum[0, 0, 0, 0, parity], scratch.mixed)
                    for line in lines:
                        inverse(line, y, next_map, next_map)
                    _add_times_conjugate_map(total, lines, coil_map, ramp)


@inlined
def _first_pass(
    hybrid: Array, image: Array, coil_map: Array, ramp: Array, y: Axis, lines: Array
) -> None:
    for k in range(image.shape[1]):
        for strip in range(image.shape[2]):
            _times_map(lines, image[:, k, strip], coil_map[:, k, strip], ramp)
            for channel, line in enumerate(lines):
                forward(line, y, after(image[0, k, strip]), after(coil_map[0, k, strip]))
                for square in range(len(hybrid)):
                    transpose(hybrid[square, channel, k, strip * LANES], line[square * LANES])


@inlined
def _second_pass(
    slab: Array, spectrum: Array, z: Axis, x: Axis, odd_z: Array, odd_x: Array, mixed: Array
) -> None:
    """On one strip of ky, (channel, z, x), in place."""
    columns = x.extent if z.parities * z.length > 1 else 0  # a plane has nothing to do along z
    for channel in range(len(slab)):
        for i in range(columns):
            split(slab[channel, :, i], odd_z[channel, :, i], z)
    for parity in range(z.parities):
        part = odd_z if parity else slab
        for channel in range(len(slab)):
            for i in range(columns):
                forward(part[channel, :, i], z, start(mixed), start(mixed))
        for kz in range(z.length):
            _filter_along_x(part[:, kz], spectrum[parity, kz], x, odd_x, mixed)
        for channel in range(len(slab)):
            for i in range(columns):
                inverse(part[channel, :, i], z, start(mixed), start(mixed))
    for channel in range(len(slab)):
        for i in range(columns):
            merge(slab[channel, :, i], odd_z[channel, :, i], z)


@inlined
def _third_pass(
    total: Array, hybrid: Array, coil_map: Array, ramp: Array, y: Axis, lines: Array
) -> None:
    for k in range(total.shape[1]):
        for strip in range(total.shape[2]):
            for channel, line in enumerate(lines):
                for square in range(len(hybrid)):
                    transpose(line[square * LANES], hybrid[square, channel, k, strip * LANES])
                inverse(line, y, start(total[0, k, strip]), start(coil_map[0, k, strip]))
            _add_times_conjugate_map(total[:, k, strip], lines, coil_map[:, k, strip], ramp)


@inlined
def _filter_along_x(lines: Array, spectrum: Array, x: Axis, odd_x: Array, mixed: Array) -> None:
    """On `lines` (channel, x), in place."""
    for channel in range(len(lines)):
        split(lines[channel], odd_x[channel], x)
    for parity in range(x.parities):
        part = odd_x if parity else lines
        for line in part:
            forward(line, x, start(spectrum[parity]), start(spectrum[parity]))
        _times_spectrum(part, spectrum[parity], mixed)
        for line in part:
            inverse(line, x, after(lines[0]), after(lines[0]))
    for channel in range(len(lines)):
        merge(lines[channel], odd_x[channel], x)


@inlined
def _times_map(lines: Array, image: Array, coil_map: Array, ramp: Array) -> None:
    """Fill `lines` (channel, y) from an `image` and a map (component, y), and pad them."""
    extent = image.shape[1]
    for component in range(len(image)):
        line, weights = lines[component % len(lines)], coil_map[component % len(coil_map)]
        for i in range(extent):
            value = load(image[component, i]) * load(weights[i]) * ramp[i]
            store(line[i], value if component < len(lines) else value + load(line[i]))
        for i in range(extent, len(line)):
            store(line[i], zero())


@inlined
def _times_spectrum(lines: Array, spectrum: Array, mixed: Array) -> None:
    """`spectrum` (k, number) is one real number, or a complex matrix between the channels."""
    channels = len(lines)
    if spectrum.shape[1] == 1:
        for k in range(len(spectrum)):
            store(lines[0, k], scaled(load(lines[0, k]), spectrum[k, 0]))
    else:
        for k in range(len(spectrum)):
            for q in range(channels):
                total = zero()
                for p in range(channels):
                    at = 2 * (q * channels + p)
                    entry = load_parts(spectrum[k, at], spectrum[k, at + 1])
                    total = total + entry * load(lines[p, k])
                store(mixed[q], total)
            for q in range(channels):
                store(lines[q, k], load(mixed[q]))


@inlined
def _add_times_conjugate_map(total: Array, lines: Array, coil_map: Array, ramp: Array) -> None:
    """The adjoint of `_times_map`, added to `total` (component, y)."""
    for component in range(len(total)):
        line, weights = lines[component % len(lines)], coil_map[component % len(coil_map)]
        for i in range(total.shape[1]):
            value = load(line[i]) * conj(load(weights[i]) * ramp[i])
            store(total[component, i], load(total[component, i]) + value)
