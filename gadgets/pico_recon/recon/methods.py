"""The table of reconstructions, by the values of `recon.method`."""

import functools
from collections.abc import Callable

from ..base.arrays import Array
from ..settings import Settings
from .cache import Cache
from .grappa import Grappa
from .interface import Reconstruction
from .rss import RootSumOfSquares
from .sense import sense
from .tv import total_variation
from .with_coil_maps import WithCoilMaps

# Each takes the settings, the user's coil maps (channel, [z,] y, x) or None, and the cache.
METHODS: dict[str, Callable[[Settings, Array | None, Cache], Reconstruction]] = {
    "sense": functools.partial(WithCoilMaps, sense),
    "tv": functools.partial(WithCoilMaps, total_variation),
    "grappa": Grappa,
    "rss": RootSumOfSquares,
}
