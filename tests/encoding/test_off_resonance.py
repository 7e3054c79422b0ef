import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import pico_recon
from pico_recon.base.compute import select
from pico_recon.encoding.cartesian import CartesianSampling
from pico_recon.encoding.noncartesian import NonCartesianSampling
from pico_recon.encoding.off_resonance import OffResonance, OffResonantEncoding
from pico_recon.encoding.time_segments import time_segments
from pico_recon.simulate.kspace import along, along_with_field, radial, spiral
from pico_recon.simulate.objects import field_map, loop_coils, phantom
from support.dense import complex_noise, error, fourier_matrix, grid_points, scaled_error
from support.encodings import assert_is_an_encoding

SHAPE = (20, 18)
MAPS = loop_coils(4, SHAPE)


def readouts(kind):
    """k (readout, sample, 2) and the times (readout, sample) of a 15 ms scan."""
    if kind == "epi":
        mask = np.broadcast_to(np.arange(SHAPE[0])[:, None] % 2 == 0, SHAPE)
        k = grid_points(mask).reshape(-1, SHAPE[1], 2)
        return k, np.linspace(0, 0.015, k.size // 2).reshape(k.shape[:2])
    k = spiral(20, 4, 150)[::2] if kind == "spiral" else radial(14, 40)
    return k, np.broadcast_to(np.linspace(0, 0.015, k.shape[1]), k.shape[:2])


def dense_encoding(k, times, field):
    """(coil × sample, voxel)."""
    fourier = fourier_matrix(k.reshape(-1, 2), SHAPE)
    fourier = fourier * np.exp(-2j * np.pi * np.outer(times, field.astype(float)))
    return (fourier * MAPS.reshape(len(MAPS), 1, -1)).reshape(-1, field.size)


@settings(max_examples=15)
@given(st.floats(0, 12), st.sampled_from([1e-2, 1e-3, 1e-4]), st.floats(-0.02, 0.02))
def test_every_term_keeps_the_stated_accuracy(cycles, accuracy, start):
    random = np.random.default_rng(0)
    times, span = start + random.uniform(0, 0.01, 700), cycles / 0.01
    segments, f = time_segments(times, span, accuracy), random.uniform(-span, span, 200)
    fitted = np.exp(-2j * np.pi * np.outer(f, segments.times)) @ segments.coefficients
    assert np.abs(fitted - np.exp(-2j * np.pi * np.outer(f, times))).max() < accuracy
    assert len(segments.times) <= 2 * cycles + 14


@pytest.mark.parametrize("kind", ["spiral", "radial", "epi"])
def test_forward_agrees_with_a_direct_sum(kind):
    (k, times), field = readouts(kind), field_map(SHAPE, 250) + 400
    if kind == "epi":
        sampling = CartesianSampling((1, *SHAPE), (np.arange(20) % 2 == 0)[None, :, None])
    else:
        points = np.pad(k.reshape(-1, 2)[:, ::-1], [(0, 0), (1, 0)])
        sampling = NonCartesianSampling((1, *SHAPE), points)
    off_resonance = OffResonance(field[None], times.ravel(), 1e-3)
    maps = torch.from_numpy(MAPS[:, None, None])
    encoding = OffResonantEncoding(maps, sampling, off_resonance, select("cpu"))
    image = complex_noise(0, 1, 1, *SHAPE)
    forward = encoding.forward(torch.from_numpy(image).cfloat()).numpy()
    assert error(forward.ravel(), dense_encoding(k, times, field) @ image.ravel()) < 1e-3
    assert_is_an_encoding(encoding, 1e-3)


@pytest.mark.parametrize("kind", ["spiral", "epi"])
def test_image_and_noise_map_agree_with_a_dense_solve(kind):
    (k, times), field = readouts(kind), field_map(SHAPE, 100)
    if kind == "epi":
        times = np.broadcast_to(3 * times[:, :1], times.shape)
    matrix = dense_encoding(k, times, field)
    data = (matrix @ phantom(SHAPE).ravel()).reshape(len(MAPS), *times.shape)
    chosen = {"recon.lambda": 0.1, "noise_map.target_error": 0.02}
    options = {"settings": chosen, "noise_covariance": 1, "field_map": field}
    if kind == "epi":
        kspace, when = np.zeros((len(MAPS), *SHAPE), complex), np.zeros(SHAPE)
        kspace[:, ::2], when[::2] = data, times
        result = pico_recon.reconstruct(kspace, MAPS, sample_times=when, **options)
        weights = np.ones(len(matrix))
    else:
        given_weights = np.linalg.norm(k, axis=-1) + 0.05
        result = pico_recon.reconstruct(
            data, MAPS, trajectory=k, weights=given_weights, sample_times=times[0], **options
        )
        weights = np.tile(given_weights.ravel(), len(MAPS))
    adjoint = matrix.conj().T * weights
    normal = adjoint @ matrix
    shift = 0.1 * 1.01 * np.linalg.eigvalsh(normal)[-1]
    solver = np.linalg.solve(normal + shift * np.eye(len(normal)), adjoint)
    assert error(result.image.ravel(), solver @ data.ravel()) < 0.005
    noise = np.linalg.norm(solver, axis=1) / np.sqrt(2)
    assert (result.estimator == "exact") == (kind == "epi") and result.estimated_error <= 0.02
    assert error(result.noise.ravel(), noise) < max(1e-3, 1.3 * result.estimated_error)


@pytest.fixture(scope="module")
def long_spiral():
    """A function of the field map to use: 15 ms, with 250 Hz of off-resonance."""
    shape, k = (32, 32), spiral(32, 3, 600)
    images, field = phantom(shape) * loop_coils(4, shape), field_map(shape, 250)
    sharp, blurred = along(k, images), along_with_field(k, images, field, 25.0)

    def reconstructed(factor, data=blurred):
        given = {"field_map": factor * field, "sample_times": np.arange(600) * 25e-6}
        result = pico_recon.reconstruct(
            data + 0.003 * complex_noise(0, *data.shape),
            trajectory=k,
            shape=shape,
            noise_covariance=0.003**2,
            settings={"noise_map.estimator": "none"},
            **(given if factor else {}),
        )
        return scaled_error(result.image, np.linalg.norm(images, axis=0)), result.warning_codes

    return reconstructed, sharp


def test_most_of_the_added_error_is_removed(long_spiral):
    reconstructed, sharp = long_spiral
    ideal, blurred, (corrected, codes) = (
        reconstructed(0, sharp)[0],
        reconstructed(0)[0],
        reconstructed(1),
    )
    assert blurred > 2 * ideal and corrected - ideal < 0.3 * (blurred - ideal)
    assert not codes


@pytest.mark.parametrize(
    ("factor", "code"), [(-1, "field_map_worse"), (2, "field_map_worse"), (100, "field_map_unused")]
)
def test_a_wrong_sign_or_unit_gets_a_warning(long_spiral, factor, code):
    assert code in long_spiral[0](factor)[1]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"field_map": np.zeros(SHAPE[::-1])}, r"needs \(20, 18\)"),
        ({"field_map": np.full(SHAPE, np.nan)}, "NaN"),
        ({"field_map": np.zeros(SHAPE, complex)}, "real numbers"),
        ({"sample_times": None}, "go together"),
        ({"sample_times": np.zeros(7)}, "broadcast"),
        ({"sample_times": np.inf}, "finite"),
    ],
)
def test_bad_arguments_name_their_cause(change, cause):
    arguments = {"field_map": np.zeros(SHAPE), "sample_times": np.zeros((20, 1))} | change
    with pytest.raises(pico_recon.InputError, match=cause):
        pico_recon.reconstruct(np.ones((4, *SHAPE)), MAPS, noise_covariance=1, **arguments)
