"""How time and memory grow, from the usual work to ten times as much."""

from collections.abc import Iterator

from pico_recon.simulate.kspace import spiral

from . import cases
from .measure import cold
from .speed import Bench, Row


def growth(bench: Bench) -> Iterator[Row]:
    for kind, size, make in (("Cartesian R = 2", 256, _cartesian), ("Spiral R = 2", 110, _spiral)):
        usual = 0.0
        for name, case in (
            (f"{kind}, {size}², 8 coils, 1 slice", lambda n=size, f=make: f(n, 8)),
            ("… 10× the voxels", lambda n=size, f=make: f(2 * round(n * 10**0.5 / 2), 8)),
            ("… 10× the coils", lambda n=size, f=make: f(n, 80)),
            ("… 10× the slices", lambda n=size, f=make: cases.repeated(f(n, 8), 10, "slice")),
        ):
            scan = case()
            seconds, peak = bench.run(scan).seconds, cold(scan, {"device": bench.device})[1]
            usual = usual or seconds
            yield Row(name, f"{seconds:.2f} s, peak {peak / 1e9:.2f} GB", ratio=seconds / usual)


def _cartesian(size: int, coils: int) -> cases.Case:
    return cases.cartesian((size, size), coils, (1, 2))


def _spiral(size: int, coils: int) -> cases.Case:
    return cases.along_trajectory(spiral(size, 24, size * size // 12)[::2], size, coils, True, 0.1)
