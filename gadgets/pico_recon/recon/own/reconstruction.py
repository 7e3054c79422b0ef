"""A frame's image by the user's own method."""

from ...base import pacing
from ...base.arrays import Array
from ...base.compute import Compute
from ...base.notices import Notices
from ...encoding.coil_encoding import Encoding
from ...encoding.frame import Frame
from ...encoding.off_resonance import encoding_for
from ...settings import ReconSettings, Settings
from ..cache import Cache
from ..coil_fit import CoilFitter
from ..default_lambda import IRREGULAR_LAMBDA
from ..interface import Reconstructed
from ..sense import Sense
from .function import OnSamples
from .method import OwnMethod, timed
from .noise import OwnNoise
from .scale import Scale

_ROUGH_TOLERANCE, _ROUGH_ITERATIONS = 1e-3, 50  # the misfit is only compared with a few per cent


def _rough_sense(encoding: Encoding, settings: ReconSettings) -> tuple[Sense, Notices]:
    return Sense(encoding, IRREGULAR_LAMBDA, _ROUGH_TOLERANCE, _ROUGH_ITERATIONS), ()


class OwnReconstruction:
    """A `Reconstruction`. A rough SENSE image first shows whether the coil maps fit the data."""

    def __init__(
        self, method: OwnMethod, settings: Settings, given: Array | None, cache: Cache
    ) -> None:
        self.needs_calibration = given is None
        self.corrects_off_resonance = method.corrects_off_resonance
        self._method = method
        self._settings = settings
        self._fitter = CoilFitter(_rough_sense, settings, given, cache)

    def reconstruct(self, frame: Frame, compute: Compute) -> Reconstructed:
        fit = self._fitter.fit(frame, compute)
        encoding, method = fit.model.solver.encoding, self._method
        pacing.show(f"image by {method.name}")
        function, data = OnSamples(method.function, encoding), fit.data.to(compute.device)
        image, seconds = method.run(lambda: timed(function, data), self._settings.recon.timeout)
        scale = Scale.of(image, fit)
        maps, sampling, field = fit.coils.maps[:, None], encoding.sampling, encoding.field
        noise = OwnNoise(
            method,
            self._settings,
            lambda on: encoding_for(maps, sampling, field, on),
            data=fit.data,
            image=image.cpu(),
            deviation=frame.variance**0.5,
            seconds=seconds,
            scale=scale,
        )
        return Reconstructed(
            noise.image,
            noise.propagation,
            fit.model.shared,
            is_black_box=True,
            own_bytes=fit.data.nbytes,
            coils=fit.coils,
            unit=fit.coils.unit,
            unexplained=fit.unexplained,
            time_segments=encoding.rank if field else 0,
            warnings=(*fit.warnings, *scale.warnings(method.name)),
        )
