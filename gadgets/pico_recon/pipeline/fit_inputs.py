"""What a fit takes from a scan's header, its settings and its frames."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError
from ..base.notices import Code, Notice, Notices
from ..fitting.curve import Echoes
from ..formats.output import FIELD_MAP, T1, T2, T2_STAR, FrameLabel, Quantity
from ..recon.results import ImageResult, MapsResult
from ..scan.header import Header
from ..settings import FitSettings, Settings, times_in

_SPIN_ECHOES = ("se", "tse", "fse", "rare", "cpmg", "mese")  # and any type with "spin" in it


@dataclass(frozen=True)
class Making:
    """What a fit must know of how one frame was made."""

    label: FrameLabel
    channels: int  # whose noise adds up in its magnitude
    has_linear_noise: bool
    operator: tuple[object, ...]  # frames that differ in it are scaled or blurred differently

    @classmethod
    def of(
        cls, label: FrameLabel, image: ImageResult, maps: MapsResult, settings: Settings
    ) -> "Making":
        channels, is_linear = 1, maps.noise_model not in ("first-order", "nonlinear")
        if image.method == "rss":  # the models allow for its floor
            channels = int(image.noise.matrix.any(axis=1).sum())
            channels = min(channels, settings.coils.virtual or channels)
            is_linear = maps.noise_model == "first-order"
        return cls(label, channels, is_linear, (image.method, image.lambda_))


def check_fitted_frames(settings: Settings, model: str) -> None:
    if model != "none" and settings.output.coefficients:
        raise InputError("a fit takes the frames, so output.coefficients must be false")


def doubts_about(frames: Sequence[Making]) -> Notices:
    reasons = []
    if not all(frame.has_linear_noise for frame in frames):
        reasons.append(
            "the frames' noise is not that of a linear reconstruction, so the error bars are "
            "rough, and they leave out the method's bias; recon.method=sense has neither fault"
        )
    if len({frame.operator for frame in frames}) > 1:
        reasons.append(
            "the frames differ in their method or their λ, which scales them differently and "
            "biases the fitted values; set recon.lambda"
        )
    return tuple(Notice(Code.FIT_APPROXIMATE, reason) for reason in reasons)


def echoes_of(frames: Sequence[Making], times: Array, settings: FitSettings) -> Echoes:
    is_reversed = np.array([frame.label.is_reversed for frame in frames])
    echoes = Echoes(times, is_reversed, max(frame.channels for frame in frames))
    return echoes.alternating() if settings.echoes == "bipolar" else echoes


def stated_times(header: Header, settings: FitSettings) -> tuple[float, ...]:
    """In ms, by contrast. A header may have more of them than the scan has contrasts."""
    if settings.times:
        return times_in(settings.times)
    return header.inversion_times if settings.model == "inversion" else header.echo_times


def times_of(contrasts: Sequence[int], header: Header, settings: FitSettings) -> Array:
    """In ms, for these values of the counter."""
    stated = stated_times(header, settings)
    if settings.times:
        if len(stated) != len(contrasts):
            raise InputError(f"fit.times has {len(stated)} times for {len(contrasts)} contrasts")
        return np.array(stated)
    times = [stated[n] if n < len(stated) else 0 for n in contrasts]
    if min(times) <= 0 or len(set(times)) < len(times):
        kind = "inversion" if settings.model == "inversion" else "echo"
        raise InputError(
            f"the header has no {kind} time of its own for each of the {len(contrasts)} "
            "contrasts; give them in ms as fit.times"
        )
    return np.array(times)


def quantity_of(header: Header, settings: FitSettings) -> Quantity:
    if settings.model != "decay":
        return T1 if settings.model == "inversion" else FIELD_MAP
    kind = header.sequence_type if settings.echoes == "auto" else settings.echoes
    return T2 if "spin" in kind or kind in _SPIN_ECHOES else T2_STAR
