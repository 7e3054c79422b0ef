"""The gradient delay under which the spokes agree with each other in the centre of k-space.

S and p are as in `delay.py`. Each spoke may have its own gain too, as before the steady state.

RING asks that spokes agree where they cross, and older methods that opposed spokes do. Both hold if
the central samples of each coil are the transform of one object. So S and p are those under which
the samples are likeliest, for a random object with a Gaussian envelope of width w:

    K_ij = exp(−2π² w² |k_i − k_j|²) + noise δ_ij

K is their covariance. w and the noise are fitted too. That needs neither a second coil nor an
opposed spoke. k and S are in steps between two samples, and w is in the readout's field of view.
"""

import itertools

import numpy as np
from scipy.linalg.lapack import dpotri
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from ...base.arrays import Array
from .delay import Delay
from .spokes import REACH, Centre

_LONGEST = REACH / 2  # samples; a longer delay leaves too little on one side of the echo
_LARGEST_PHASE = np.pi
_WIDTHS = (0.01, 0.15, 0.7)  # w: the least, that of an object that fills the view, and the most
# Shares of the central samples' power. Spokes differ by 1% in amplitude even without noise, and
# with an SNR below 2 the likelihood has maxima by chance.
_NOISES = (1e-4, 0.2)
_FIRST_NOISE = 0.03  # the search begins by allowing for the errors that it has yet to find
_ANGLES_FOR_EACH_AXIS = 4  # with fewer spokes, a wrong delay can move them apart until they fit
_DECISIVE = 10.0  # a maximum whose log likelihood is within this of the best is not ruled out
_STRIDE = 0.25  # the length of the search's first step, well within the width of an echo
_MOST_STEPS = 60  # of the search, which takes about 20
_SMALL = 1e-3  # samples or radians, for the curvature
_VANISHED = 30.0  # an exponent; smaller values of K would slow the arithmetic for nothing


def most_consistent(centre: Centre) -> Delay | None:
    """None if the data are too few or too faint, or show no delay in the range of the search."""
    axes, power = centre.k.shape[1], np.mean(np.abs(centre.data) ** 2)
    if centre.angles < _ANGLES_FOR_EACH_AXIS * axes or centre.noise >= _NOISES[1] * power:
        return None
    terms = _symmetric_terms(axes)
    surprise = _Surprise(centre, terms)
    rest = [*np.zeros(axes), *np.log([_WIDTHS[1], max(centre.noise / power, _FIRST_NOISE)])]
    fits = [surprise.least(np.concatenate([start, rest])) for start in _starts(centre, terms)]
    least, best = min(fits, key=lambda fit: fit[0])
    delays, phase, _ = np.split(best, [len(terms), -2])
    matrix, information = np.tensordot(delays, terms, 1), surprise.information(best)
    if np.linalg.norm(matrix, 2) >= _LONGEST or np.linalg.eigvalsh(information)[0] <= 0:
        return None
    variance = np.diag(np.linalg.inv(information))[: len(terms)].sum()
    rivals = [fit for value, fit in fits if (value - least) * centre.data.size < _DECISIVE]
    variance += max(np.sum((rival[: len(terms)] - delays) ** 2) for rival in rivals)
    return Delay(matrix, phase, float(np.sqrt(variance / axes)))


def _symmetric_terms(axes: int) -> Array:
    """An orthonormal basis (term, axis, axis) of the symmetric matrices."""
    pairs = itertools.combinations_with_replacement(np.eye(axes), 2)
    terms = np.array([np.outer(one, other) + np.outer(other, one) for one, other in pairs])
    return np.asarray(terms / np.linalg.norm(terms, axis=(1, 2), keepdims=True))


def _starts(centre: Centre, terms: Array) -> list[Array]:
    """No delay, and the terms of S that the echoes' peaks suggest.

    A peak lies at nᵀ S n + q·n, where q comes from the object's phase. Half a circle of spokes
    tells the two apart poorly, so S is fitted as one number, as a matrix, and together with q.
    """
    weights = np.sum(np.abs(centre.data) ** 2, axis=1) ** 2
    along = np.sum(centre.k * centre.directions, axis=1)
    peaks = (weights * along) @ centre.spokes / (weights @ centre.spokes)
    n = centre.directions[centre.spokes.argmax(axis=0)]
    even = np.einsum("sa,tab,sb->st", n, terms, n)
    fits = [np.linalg.lstsq(model, peaks, rcond=None)[0] for model in (even, np.hstack([even, n]))]
    starts = [np.zeros(len(terms))]
    for fit in (peaks.mean() * np.trace(terms, axis1=1, axis2=2), *fits):
        if np.linalg.norm(starts - fit[: len(terms)], axis=1).min() > _STRIDE:
            starts.append(fit[: len(terms)])
    return starts


class _Surprise:
    """The negative log likelihood for each sample and coil, at the best gains and signal level.

    Its parameters are the terms of S, then p, and then the logarithms of w and of the noise.
    """

    def __init__(self, centre: Centre, terms: Array) -> None:
        self._centre = centre
        self._moves = -centre.directions @ terms  # (term, sample, axis)
        axes = centre.k.shape[1]
        largest = [_LONGEST * np.sqrt(axes)] * len(terms) + [_LARGEST_PHASE] * axes
        self._bounds = np.vstack([np.outer(largest, [-1, 1]), np.log([_WIDTHS[::2], _NOISES])])

    def least(self, start: Array) -> tuple[float, Array]:
        """The nearest minimum, and its parameters."""

        def in_strides(strides: Array) -> tuple[float, Array]:
            value, gradient = self(strides * _STRIDE)
            return value, gradient * _STRIDE

        strides, bounds = np.clip(start, *self._bounds.T) / _STRIDE, self._bounds / _STRIDE
        options = {"maxfun": _MOST_STEPS, "gtol": 1e-4}
        fit = minimize(
            in_strides, strides, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        return float(fit.fun), fit.x * _STRIDE

    def information(self, parameters: Array) -> Array:
        """The inverse of the covariance of S and p."""
        steps = _SMALL * np.eye(len(parameters))[:-2]
        change = np.stack([self(parameters + step)[1] for step in steps]) - self(parameters)[1]
        curvature = change[:, :-2] / _SMALL
        return np.asarray((curvature + curvature.T) / 2 * self._centre.data.size)

    def __call__(self, parameters: Array) -> tuple[float, Array]:
        """Its value and its gradient."""
        centre = self._centre
        delays, phase, logarithms = np.split(parameters, [len(self._moves), -2])
        width, noise = np.exp(logarithms)
        k = centre.k + np.tensordot(delays, self._moves, 1)
        falloff = 2 * (np.pi * width) ** 2
        exponents = falloff * cdist(k, k, "sqeuclidean")
        kernel = np.exp(-np.minimum(exponents, _VANISHED))
        inverse, log_determinant = _inverted(kernel + noise * np.eye(len(k)))
        data = self._levelled(
            centre.data * np.exp(-1j * centre.directions @ phase)[:, None], inverse
        )
        weights = inverse @ data.real + 1j * (inverse @ data.imag)
        power = np.vdot(data, weights).real
        value = np.log(power) + log_determinant / len(k)

        by_covariance = inverse / len(k) - _real_products(weights) / power
        pulls = by_covariance * kernel
        by_k = 4 * falloff * (pulls @ k - pulls.sum(axis=1, keepdims=True) * k)
        by_phase = 2 * np.sum(weights.conj() * data, axis=1).imag / power
        gradient = [
            np.tensordot(self._moves, by_k, 2),
            by_phase @ centre.directions,
            [-2 * np.vdot(pulls, exponents), noise * np.trace(by_covariance)],
        ]
        return float(value), np.concatenate(gradient)

    def _levelled(self, data: Array, inverse: Array) -> Array:
        """With the real gains of the spokes, of mean 1, that make it likeliest."""
        spokes = self._centre.spokes
        among = spokes.T @ (inverse * _real_products(data)) @ spokes
        gains = np.linalg.solve(among, np.ones(len(among)))
        return np.asarray(data * (spokes @ gains / gains.mean())[:, None])


def _inverted(covariance: Array) -> tuple[Array, float]:
    """Its inverse, and the logarithm of its determinant."""
    factor = np.linalg.cholesky(covariance)
    triangle = dpotri(factor.T)[0]
    return triangle + np.triu(triangle, 1).T, 2 * float(np.log(np.diag(factor)).sum())


def _real_products(values: Array) -> Array:
    """The real part of values valuesᴴ."""
    parts = np.hstack([values.real, values.imag])
    return np.asarray(parts @ parts.T)
