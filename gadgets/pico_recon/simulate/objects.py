"""A phantom, receive coils and their noise. Shapes are ([z,] y, x)."""

import numpy as np

from ..base.arrays import Array, Shape, centred_range

# Value, centre (z, y, x) and semi-axes, in half fields of view. No mirror image looks the same.
_ELLIPSOIDS = (
    (1.0, (0, 0, 0), (0.85, 0.88, 0.72)),
    (-0.35, (0, -0.01, 0), (0.78, 0.81, 0.65)),
    (-0.35, (0, -0.05, 0.2), (0.4, 0.3, 0.11)),
    (-0.35, (0.1, 0, -0.22), (0.4, 0.4, 0.15)),
    (0.25, (-0.1, -0.5, 0.05), (0.4, 0.16, 0.22)),
    (0.3, (0, 0.58, -0.12), (0.3, 0.06, 0.09)),
    (0.2, (0, 0.5, 0.2), (0.3, 0.1, 0.05)),
)
_RING_RADIUS = 1.25  # of the cylinder that carries the loops, in half fields of view
_WIRE_PIECES = 16  # straight pieces that make up one loop


def phantom(shape: Shape) -> Array:
    """Ellipsoids with a peak of 1 and a smooth phase."""
    r = _positions(shape)
    image = np.zeros((1, *shape)[-3:])
    for value, centre, axes in _ELLIPSOIDS:
        radius2 = sum(((p - c) / a) ** 2 for p, c, a in zip(r, centre, axes, strict=True))
        image[radius2 < 1] += value
    phase: Array = np.exp(1j * (0.6 * r[1] - 0.9 * r[2] ** 2))
    return np.asarray(image * phase, np.complex64).reshape(shape)


def texture(shape: Shape) -> Array:
    """Values about 1 with detail at every scale, as tissue has."""
    frequency = sum(np.ix_(*[np.fft.fftfreq(n) ** 2 for n in shape]))
    spectrum = np.fft.fftn(np.random.default_rng(0).standard_normal(shape))
    detail: Array = np.fft.ifftn(spectrum * (frequency + 1e-3) ** -0.4).real
    return 1 + 0.25 * detail / float(detail.std())


def textured_phantom(shape: Shape) -> Array:
    """The phantom with fine detail. TV makes the plain phantom flat, which tissue is not."""
    return np.asarray(phantom(shape) * texture(shape), np.complex64)


def loop_coils(count: int, shape: Shape) -> Array:
    """B_x + i B_y (coil, *shape) of loops on a cylinder about z, by Biot and Savart.

    For a volume they alternate between two rings. The root sum of squares peaks at 1.
    """
    z, y, x = _positions(shape)
    turn = 2 * np.pi * np.arange(_WIRE_PIECES) / _WIRE_PIECES
    size = min(0.7, 4.5 / count)
    maps = np.zeros((count, *np.broadcast_shapes(z.shape, y.shape, x.shape)), np.complex64)
    for coil in range(count):
        angle = 2 * np.pi * (coil + 0.3) / count
        outward = np.array([0, np.sin(angle), np.cos(angle)])
        along, across = np.array([1.0, 0, 0]), np.array([0, np.cos(angle), -np.sin(angle)])
        ring = 1 if coil % 2 == 0 else -1
        centre = _RING_RADIUS * outward + along * ring * (0.45 if z.size > 1 else 0.05)
        for t in turn:
            wire = (centre + size * (np.cos(t) * across + np.sin(t) * along)).tolist()
            step = (np.cos(t) * along - np.sin(t) * across).tolist()
            dz, dy, dx = z - wire[0], y - wire[1], x - wire[2]
            distance2 = dz * dz + dy * dy + dx * dx + 0.1  # 0.1 keeps the field finite at a wire
            falloff = 1 / (distance2 * np.sqrt(distance2))
            maps[coil].real += (step[1] * dz - step[0] * dy) * falloff
            maps[coil].imag += (step[0] * dx - step[2] * dz) * falloff
    maps /= np.linalg.norm(maps, axis=0).max()
    return maps.reshape(count, *shape)


def field_map(shape: Shape, peak: float) -> Array:
    """Off-resonance in Hz: a slope, and a smooth bump like that above a sinus, up to `peak`."""
    z, y, x = _positions(shape)
    field = np.exp(-((y + 0.4) ** 2 + (x - 0.15) ** 2 + z**2) / 0.25) + 0.15 * x
    return np.asarray(field * peak / field.max(), np.float32).reshape(shape)


def channel_covariance(count: int, level: float, seed: int = 0) -> Array:
    """E[n nᴴ] (channel, channel) with unequal gains and correlated neighbours.

    `level` is the typical standard deviation of a complex sample.
    """
    random = np.random.default_rng(seed)
    distance = np.abs(np.subtract.outer(np.arange(count), np.arange(count)))
    gain = level * random.uniform(0.75, 1.3, count) * np.exp(2j * np.pi * random.random(count))
    covariance: Array = 0.35**distance * np.outer(gain, gain.conj())
    return covariance


def _positions(shape: Shape) -> tuple[Array, ...]:
    return np.ix_(*[(2 * centred_range(n) / n).astype(np.float32) for n in (1, *shape)[-3:]])
