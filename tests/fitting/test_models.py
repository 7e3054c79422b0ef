"""The fits and `propagated` on bare frames. Each voxel is one repeat of the same signal."""

import numpy as np
import pytest
from benchmarks.random_scans.fits import by_scipy

from pico_recon.base.errors import InputError
from pico_recon.base.notices import codes
from pico_recon.fitting.curve import Echoes
from pico_recon.fitting.fit import fitted
from pico_recon.fitting.noise import Correlated, Independent
from pico_recon.fitting.propagation import propagated

REPEATS = 6000  # a standard deviation is then known to 0.9%
TE, TI = 2.0 + 2 * np.arange(16), np.array([50.0, 150, 400, 800, 1600, 3200])
ODD = np.arange(len(TE)) % 2 == 1


def decaying(time, frequency=0.0):
    return np.exp(-(TE - TE[0]) / time + 1j - 2j * np.pi * frequency * TE / 1000)


def recovering(time):
    return np.exp(2j) * (1 - 1.8 * np.exp(-TI / time))


# The late echoes are in the noise, the recovery passes through 0, and the phase wraps five times.
CASES = {
    "decay": (TE, decaying, 6.0),
    "inversion": (TI, recovering, 350.0),
    "phase": (TE, lambda frequency: decaying(12, frequency), -170.0),
}
every_model = pytest.mark.parametrize("model", CASES)


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal((*shape, 2)).view(complex)[..., 0]


def repeats(signal, count=REPEATS, levels=1.0):
    levels = np.ones((len(signal), count)) * np.reshape(levels, (-1, 1))
    return signal[:, None] + levels * normal(*levels.shape), Independent(levels)


def fit_of(model, frames, noise, times=TE, is_reversed=False, channels=1):
    echoes = Echoes(times, np.broadcast_to(is_reversed, len(times)), channels)
    return fitted(model, frames, noise, echoes)


def assert_is_honest(value, bar, truth):
    known = bar > 0
    assert known.mean() > 0.97
    assert value[known].std() / np.median(bar[known]) == pytest.approx(1, abs=0.05)
    assert abs(value[known].mean() - truth) < 0.15 * np.median(bar[known])


@every_model
def test_an_error_bar_is_the_spread_of_repeats_at_an_snr_of_20(model):
    times, signal, truth = CASES[model]
    fit = fit_of(model, *repeats(20 * signal(truth)), times)
    assert_is_honest(fit.value, fit.error_bar, truth)
    assert not fit.warnings


@every_model
@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_a_fit_with_uneven_noise_is_scipys(model, unit):
    times, signal, truth = CASES[model]
    levels = np.linspace(1, 3, len(times))
    frames, noise = repeats(3e4 * signal(truth), 3, levels)
    order = np.random.default_rng(0).permutation(len(times))
    fit = fit_of(model, unit * frames[order], Independent(unit * noise.maps[order]), times[order])
    for voxel, (ours, our_bar) in enumerate(zip(fit.value, fit.error_bar, strict=True)):
        value, bar = by_scipy(model, times, frames[:, voxel], levels, truth)
        assert ours == pytest.approx(value, abs=0.05 * bar)
        assert our_bar == pytest.approx(bar, rel=2e-3)


def test_two_echoes_have_closed_forms():
    frames, noise = np.array([[900], [600 * np.exp(-0.5j)]]), Independent(np.array([[1], [2]]))
    spread = np.hypot(1 / 900, 2 / 600)
    decay, phase = (fit_of(model, frames, noise, TE[:2]) for model in ("decay", "phase"))
    time = 2 / np.log(1.5)
    assert (*decay.value, *decay.error_bar) == pytest.approx((time, time**2 * spread / 2), 1e-4)
    assert (*phase.value, *phase.error_bar) == pytest.approx(np.r_[0.5, spread] * 250 / np.pi, 1e-4)


def test_the_error_bar_is_the_fits_own_derivative_where_the_model_is_poor():
    frames, noise = repeats(300 * (decaying(12) + 0.4 * decaying(2)), 2)
    fit = fit_of("decay", frames, noise)
    _, bar = propagated(lambda frames: fit_of("decay", frames, noise).value, frames, noise)
    assert fit.error_bar == pytest.approx(bar, rel=3e-3) and bar.all()
    assert codes(fit.warnings) == ("fit_poor",)


def test_the_floor_of_a_root_sum_of_squares_is_allowed_for():
    frames, noise = repeats(25 * decaying(6))
    others = np.sum(np.abs(normal(15, *frames.shape, seed=1)) ** 2, axis=0)
    fit = fit_of("decay", np.sqrt(np.abs(frames) ** 2 + others) + 0j, noise, channels=16)
    assert_is_honest(fit.value, fit.error_bar, 6)


def in_a_subspace(model):
    """Four complex components, whose noise is correlated and uneven."""
    _, signal, truth = CASES[model]
    family = np.stack([signal(truth * factor) for factor in (1, 0.9, 1.1, 1.3)], axis=1)
    basis = np.linalg.qr(family)[0] * np.exp(1j * np.arange(4))
    mixing = normal(4, 4, seed=2) * np.array([[1], [0.7], [0.5], [0.3]])
    covariance = np.repeat(2 * (mixing @ mixing.conj().T)[..., None], REPEATS, axis=2)
    noise = Correlated(basis, covariance)
    clean = signal(truth) * 60 * noise.of_frames()[0, 0]
    return clean[:, None] + basis @ mixing @ normal(4, REPEATS), noise


@every_model
def test_correlated_frames_need_their_whole_covariance(model):
    times, _, truth = CASES[model]
    frames, noise = in_a_subspace(model)
    fit = fit_of(model, frames, noise, times)
    assert_is_honest(fit.value, fit.error_bar, truth)
    naive = fit_of(model, frames[:, :50], Independent(noise.of_frames()[:, :50]), times)
    assert np.median(naive.error_bar) != pytest.approx(np.median(fit.error_bar), rel=0.1)


def test_a_function_of_correlated_frames():
    def function(frames):
        return np.abs(frames[1] / frames[0]) + np.angle(frames[2] * frames[0].conj())

    frames, noise = in_a_subspace("phase")
    assert_is_honest(*propagated(function, frames, noise), function(decaying(12, -170)))


@pytest.mark.parametrize("flags", [ODD, False], ids=["flagged", "not flagged"])
def test_the_phase_between_bipolar_echoes_is_no_field(flags):
    frames, noise = repeats(40 * decaying(20, 90) * np.exp(0.8j * ODD))
    fit = fit_of("phase", frames, noise, is_reversed=flags)
    assert_is_honest(fit.value, fit.error_bar, 90)
    assert codes(fit.warnings) == ("fit_bipolar",)


def test_a_field_beyond_the_range_is_warned_of_and_marked_where_it_wraps():
    field = np.linspace(0, 400, 401)
    frames = 50 * np.exp(-2j * np.pi * np.outer(TE[:2], field) / 1000)
    fit = fit_of("phase", frames, Independent(np.ones(frames.shape)), TE[:2])
    assert codes(fit.warnings) == ("fit_wrapped",) and "±250 Hz" in fit.warnings[0].text
    assert not fit.error_bar[245:256].any() and fit.value[:240] == pytest.approx(field[:240], 1e-5)


@pytest.mark.parametrize(
    ("model", "signal"),
    [
        ("decay", 0 * TE),
        ("decay", 50 + 0 * TE),
        ("decay", 50 / decaying(40)),
        ("decay", 50 * decaying(0.1)),
        ("decay", 200 * (decaying(20) + 0.7 * decaying(20, 220))),
        ("decay", np.nan * TE),
        ("inversion", 0 * TI),
        ("inversion", 50 + 0 * TI),
        ("inversion", 200 * np.abs(recovering(350))),
        ("phase", 0 * TE),
        ("phase", 200 * (decaying(20) + 0.7 * decaying(20, 120))),
    ],
)
def test_a_voxel_without_a_sound_value_is_marked(model, signal):
    fit = fit_of(model, *repeats(signal, 200), CASES[model][0])
    assert not fit.value.any() and not fit.error_bar.any()
    assert "fit_sparse" in codes(fit.warnings)


def test_a_frame_without_coil_maps_in_a_voxel_is_left_out():
    frames, noise = repeats(500 * decaying(20), 3)
    frames[8:], noise.maps[8:] = 0, 0
    fit = fit_of("decay", frames, noise)
    alone = fit_of("decay", frames[:8], Independent(noise.maps[:8]), TE[:8])
    assert fit.value == pytest.approx(alone.value, 1e-5) and fit.value.all()
    assert fit.error_bar == pytest.approx(alone.error_bar, 1e-4)


def test_what_cannot_be_fitted_is_refused():
    frames, noise = repeats(50 * decaying(9)[:2], 1)
    with pytest.raises(InputError, match="opposite directions"):
        fit_of("phase", frames, noise, TE[:2], ODD[:2])
    with pytest.raises(InputError, match="these are magnitudes"):
        fit_of("phase", np.abs(frames) + 0j, noise, TE[:2])
    with pytest.raises(InputError, match="3 contrasts or more"):
        fit_of("inversion", frames, noise, TE[:2])
    with pytest.raises(InputError, match="differ from each other"):
        fit_of("decay", frames, noise, np.ones(2))


@pytest.mark.parametrize(
    ("function", "values", "expected"),
    [
        (np.angle, [50, -50 + 1j, 0], [0.02, 0, 0]),
        (lambda frame: 1 / frame.real, [50, 5, 0], [1 / 2500, 0, 0]),
        (lambda frame: frame.real**2, [50, 0.5, -50], [100, 0, 100]),
    ],
)
def test_a_function_is_marked_where_it_jumps_or_bends(function, values, expected):
    frames, noise = np.array([values], complex), Independent(np.ones((1, 3)))
    value, bar = propagated(lambda frames: function(frames[0]), frames, noise)
    assert bar == pytest.approx(expected, rel=1e-4) and not value[bar == 0].any()
