"""The table of reconstructions, by the values of `recon.method`."""

import functools
from collections.abc import Callable

from ..base.arrays import Array
from ..settings import Settings, installed_methods
from .cache import Cache
from .grappa import Grappa
from .interface import Reconstruction
from .own.method import OwnMethod, installed
from .own.reconstruction import OwnReconstruction
from .rss import RootSumOfSquares
from .sense import sense
from .tv import total_variation
from .wavelet import l1_wavelet
from .with_coil_maps import WithCoilMaps

# It takes the settings, the user's coil maps (channel, [z,] y, x) or None, and the cache.
Method = Callable[[Settings, Array | None, Cache], Reconstruction]

METHODS: dict[str, Method] = {
    "sense": functools.partial(WithCoilMaps, sense),
    "tv": functools.partial(WithCoilMaps, total_variation),
    "wavelet": functools.partial(WithCoilMaps, l1_wavelet),
    "grappa": Grappa,
    "rss": RootSumOfSquares,
}


def method_named(name: str, own: OwnMethod | None) -> Method:
    """A built-in one, the `own` that Python or the command line gave, or an installed one."""
    if name in METHODS:
        return METHODS[name]
    if own is None or own.name != name:
        own = installed(installed_methods()[name])
    return functools.partial(OwnReconstruction, own)
