"""One coil's share of the product, in three passes that each work on a line in the CPU's cache.

    1. times the coil's map, and FFT along y
    2. FFT along z and x, times the spectrum, and back along x and z
    3. back along y, times the conjugate map, and add to the sum over coils

The lanes of a vector hold neighbouring lines, which all take the same steps: a strip of neighbours
in x for passes 1 and 3, and a strip of neighbours in ky for pass 2. So no lane is idle, however
many coils there are. Between the passes, squares of `LANES` × `LANES` numbers are transposed.

A term is a coil and a parity of ky: the even and the odd frequencies take the passes in turn, which
halves what must stay in the cache. A channel is what takes FFTs of its own: each component, or
their sum if the spectrum treats them alike.
"""

from typing import NamedTuple

from ...base.arrays import Array
from ...base.compiled import compiled, inlined
from .fft import Axis, forward, inverse, merge, split
from .lanes import LANES, conj, load, load_parts, scaled, store, transpose, zero


class Scratch(NamedTuple):
    """Points that one thread works on."""

    line: Array  # (y,), a whole number of strips
    hybrid: Array  # (strip of ky, channel, z, x), between the passes
    odd_z: Array  # (channel, z, x), for the odd frequencies
    odd_x: Array  # (channel, x)
    mixed: Array  # (channel,)


@compiled
def add_terms(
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
    `spectrum` is (parity of ky, strip of ky, parity of kz, kz, parity of kx, kx, number).
    """
    z, y, x = axes
    line, hybrid, odd_z, odd_x, mixed = scratch
    for plane in range(len(maps)):
        for member in range(len(images)):
            for term in range(terms[0], terms[1]):
                coil, parity = divmod(term, y.parities)
                coil_map, ramp = maps[plane, coil], y.ramps[parity]
                _first_pass(hybrid, images[member, plane], coil_map, ramp, y, line)
                for strip in range(len(hybrid)):
                    _second_pass(hybrid[strip], spectrum[parity, strip], z, x, odd_z, odd_x, mixed)
                _third_pass(totals[member, plane], hybrid, coil_map, ramp, y, line)


@inlined
def _first_pass(
    hybrid: Array, image: Array, coil_map: Array, ramp: Array, y: Axis, line: Array
) -> None:
    components, depth, strips, _ = image.shape
    channels = hybrid.shape[1]
    for channel in range(channels):
        for k in range(depth):
            for strip in range(strips):
                for component in range(channel, components, channels):
                    values = image[component, k, strip]
                    weights = coil_map[component % len(coil_map), k, strip]
                    for i in range(y.extent):
                        value = load(values[i]) * load(weights[i]) * ramp[i]
                        store(line[i], value if component == channel else value + load(line[i]))
                for i in range(y.extent, len(line)):
                    store(line[i], zero())
                forward(line, y)
                for square in range(len(hybrid)):
                    transpose(hybrid[square, channel, k, strip * LANES], line[square * LANES])


@inlined
def _second_pass(
    slab: Array, spectrum: Array, z: Axis, x: Axis, odd_z: Array, odd_x: Array, mixed: Array
) -> None:
    """On one strip of ky, (channel, z, x), in place. An image that is 2D has nothing to do in z."""
    is_volume = len(z.radices) > 0 or z.parities > 1
    for parity in range(z.parities - 1, -1, -1):
        part = odd_z if parity else slab
        for channel in range(len(slab) if is_volume else 0):
            for i in range(x.extent):
                if parity == z.parities - 1:
                    split(slab[channel, :, i], odd_z[channel, :, i], z)
                forward(part[channel, :, i], z)
        for kz in range(z.length):
            _filter_along_x(part[:, kz], spectrum[parity, kz], x, odd_x, mixed)
        for channel in range(len(slab) if is_volume else 0):
            for i in range(x.extent):
                inverse(part[channel, :, i], z)
                if parity == 0:
                    merge(slab[channel, :, i], odd_z[channel, :, i], z)


@inlined
def _filter_along_x(lines: Array, spectrum: Array, x: Axis, odd_x: Array, mixed: Array) -> None:
    """On `lines` (channel, x), in place."""
    for channel in range(len(lines)):
        split(lines[channel], odd_x[channel], x)
    for parity in range(x.parities - 1, -1, -1):
        part = odd_x if parity else lines
        for channel in range(len(lines)):
            forward(part[channel], x)
        _multiply(part, spectrum[parity], mixed)
        for channel in range(len(lines)):
            inverse(part[channel], x)
    for channel in range(len(lines)):
        merge(lines[channel], odd_x[channel], x)


@inlined
def _multiply(lines: Array, spectrum: Array, mixed: Array) -> None:
    """`spectrum` (kx, number) is one real number, or a complex matrix between the channels."""
    channels = len(lines)
    if spectrum.shape[1] == 1:
        for kx in range(len(spectrum)):
            store(lines[0, kx], scaled(load(lines[0, kx]), spectrum[kx, 0]))
    else:
        for kx in range(len(spectrum)):
            for q in range(channels):
                total = zero()
                for p in range(channels):
                    at = 2 * (q * channels + p)
                    entry = load_parts(spectrum[kx, at], spectrum[kx, at + 1])
                    total = total + entry * load(lines[p, kx])
                store(mixed[q], total)
            for q in range(channels):
                store(lines[q, kx], load(mixed[q]))


@inlined
def _third_pass(
    total: Array, hybrid: Array, coil_map: Array, ramp: Array, y: Axis, line: Array
) -> None:
    components, depth, strips, _ = total.shape
    channels = hybrid.shape[1]
    for channel in range(channels):
        for k in range(depth):
            for strip in range(strips):
                for square in range(len(hybrid)):
                    transpose(line[square * LANES], hybrid[square, channel, k, strip * LANES])
                inverse(line, y)
                for component in range(channel, components, channels):
                    sums = total[component, k, strip]
                    weights = coil_map[component % len(coil_map), k, strip]
                    for i in range(y.extent):
                        value = load(line[i]) * conj(load(weights[i]) * ramp[i])
                        store(sums[i], load(sums[i]) + value)
