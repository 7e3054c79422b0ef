"""The cases that have a speed target. Each gives rows of the table."""

import dataclasses
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from pico_recon.analysis.report.figures import png
from pico_recon.formats.output import IMAGE
from pico_recon.formats.readers import open_scan
from pico_recon.pipeline.run import Outcome, Pipeline
from pico_recon.settings import Settings
from pico_recon.simulate.kspace import radial, spiral

from . import cases
from .cases import Case
from .measure import Run, Truth, cold, exact_variances, relative_error, timed
from .peers import fastest_bart, sigpy_seconds

_PEER_SAMPLES = 16
Peer = tuple[str, float]  # BART's version and threads, and its seconds
_ROUNDS = 5  # our runs are short, so each meets the load of only a moment


@dataclass(frozen=True)
class Row:
    case: str
    ours: str
    peer: str = ""
    ratio: float = math.nan
    target: float = math.nan
    at_most: bool = True

    def __str__(self) -> str:
        met = self.ratio <= self.target if self.at_most else self.ratio >= self.target
        target = f"{'≤' if self.at_most else '≥'} {self.target:g}: {'met' if met else 'missed'}"
        ratio = "" if math.isnan(self.ratio) else f"{self.ratio:.3g}".replace("e+0", "e")
        target = "" if math.isnan(self.target + self.ratio) else target
        return f"| {self.case} | {self.ours} | {self.peer} | {ratio} | {target} |"


@dataclass(frozen=True)
class Bench:
    device: str
    folder: Path

    def run(self, case: Case, repeats: int = 1, **noise_map: object) -> Run:
        return timed(case, {"device": self.device, "noise_map": noise_map}, repeats)

    def in_turns(
        self, case: Case, rounds: int = _ROUNDS, whole_grid: bool = False
    ) -> tuple[Run, Peer]:
        """Our run and BART's seconds, as medians. Taking turns evens out the host's load."""
        (name, timer), ours, bart = fastest_bart(case, whole_grid), [], []
        self.run(case, samples=2)  # anything that is compiled is then warm
        for _ in range(rounds):
            bart.append(timer())
            run = self.run(case)  # one seed gives one result, so the last run stands for all
            ours.append(run.seconds)
        return replace(run, seconds=float(np.median(ours))), (name, float(np.median(bart)))

    def truth(self, run: Run) -> Truth:
        return exact_variances(run, self.folder / "exact")


def cartesian(bench: Bench) -> Iterator[Row]:
    case, name = cases.cartesian((320, 320), 16, (1, 3)), "Cartesian 320², 16 coils, R = 3"
    run, bart = bench.in_turns(case)
    yield _against_bart(name, run, "exact", bart, 0.2)
    yield _against_sigpy(run, case)
    yield Row("… cold start", f"{cold(case, {'device': bench.device})[0]:.1f} s")


def spiral_2(bench: Bench) -> Iterator[Row]:
    case, name = given_spiral(2, 0.1), "Spiral 220², 13 given maps, 30 of 60, λ = 0.1"
    run, bart = bench.in_turns(case)
    truth = bench.truth(run)
    yield _against_bart(name, run, _accuracy(run, truth), bart, 0.8)
    yield _against_sigpy(run, case)

    figure = Figure(figsize=(6.5, 4.2), layout="constrained")
    axes = figure.subplots()
    longer = bench.run(case, target_error=0.003, max_samples=40)
    axes.loglog(*_curve(longer, truth), "o-", label="coloured probes, smoothed (default)")
    full = given_spiral(1, 0.1)
    full = dataclasses.replace(full, settings={**full.settings, "seed": 1})
    for estimator, target in (("pico", 50), ("pmr", 300)):
        both = [bench.run(c, estimator=estimator, max_samples=_PEER_SAMPLES) for c in (case, full)]
        reference = bench.truth(both[1])
        g = truth.noise(both[0].estimate.variance) / reference.noise(both[1].estimate.variance)
        error = relative_error(g, np.sqrt(truth.variance / reference.variance))
        spent, more = sum(r.map_seconds for r in both), (error / 0.01) ** 2
        seconds = spent * more + both[0].seconds - both[0].map_seconds
        peer = f"`{estimator}` {seconds:.0f} s for {_PEER_SAMPLES * more:.0f} samples, extrapolated"
        yield Row("… times faster than", "", peer, seconds / run.seconds, target, at_most=False)
        axes.loglog([spent, spent * more], [100 * error, 1], "o--", markevery=[0], label=estimator)
    axes.axhline(1, color="grey", linewidth=0.8)
    axes.set(
        xlabel="Seconds for the map (dashed: extrapolated)", ylabel="True error (%)", title=name
    )
    axes.legend()
    (bench.folder / "error_against_time.png").write_bytes(png(figure))


def spiral_4(bench: Bench) -> Iterator[Row]:
    yield _probed(bench, "The same spiral, 15 of 60, λ = 0.01", given_spiral(4, 0.01), 3)


def golden_angle(bench: Bench) -> Iterator[Row]:
    case = cases.along_trajectory(radial(64, 512, golden=True), 256, 16, given_maps=False)
    yield _probed(bench, "Radial 256², 16 coils, 64 spokes, own maps", case, 1.5)


def ge_spiral(bench: Bench) -> Iterator[Row]:
    if not cases.SHARED.exists():
        return
    case, name = cases.ge_spiral(cases.SHARED, 2), "Real GE spiral 260×360, 8 coils, R = 2"
    run, bart = bench.in_turns(case, 3, whole_grid=True)
    yield _against_bart(name, run, _accuracy(run, bench.truth(run)), bart, 1)
    name, timer = fastest_bart(case)
    yield _against_bart("… if BART grids only the centre", run, "", (name, timer()), math.nan)


def brain_tv(bench: Bench) -> Iterator[Row]:
    if not cases.SHARED.exists():
        return
    case, name = cases.brain_poisson(cases.SHARED), "Real brain 230×180, 8 coils, 12% sampled, TV"
    run, bart = bench.in_turns(case, 3)
    accuracy = f"{run.estimate.samples} replicas, reported {run.estimate.error:.1%}"
    yield _against_bart(name, run, accuracy, bart, 3.5)
    budget = 5
    seconds = bench.run(case, time_budget=budget).map_seconds
    yield Row("… with a time budget", f"maps {seconds:.1f} s", f"{budget} s", seconds / budget)
    settings = {"device": bench.device, "noise_map.samples": 2}
    image, default, first_order = (
        cold(case, {**settings, "noise_map.estimator": estimator})[1] / 1e9
        for estimator in ("none", "auto", "coloured")
    )
    ours = f"{default:.2f} GB; first-order {first_order:.2f} GB"
    yield Row("… peak memory", ours, f"the image alone {image:.2f} GB")


def brain_wavelet(bench: Bench) -> Iterator[Row]:
    if not cases.SHARED.exists():
        return
    run, bart = bench.in_turns(cases.brain_poisson(cases.SHARED, "wavelet"), 3)
    accuracy = f"{run.estimate.samples} replicas, reported {run.estimate.error:.1%}"
    yield _against_bart(
        "Real brain 230×180, 8 coils, 12% sampled, wavelet", run, accuracy, bart, 3.5
    )


def variable_density(bench: Bench) -> Iterator[Row]:
    case = cases.variable_density((64, 96, 96), 8, 4)
    yield _probed(bench, "Variable density 96×96×64, 8 coils, R = 4, own maps", case, 0.6)


def large_volume(bench: Bench) -> Iterator[Row]:
    case = cases.variable_density((96, 192, 192), 16, 4)
    seconds, peak = cold(case, {"device": bench.device})
    name = "Variable density 192×192×96, 16 coils, R = 4, own maps"
    yield Row(name, f"{seconds:.0f} s", "300 s", seconds / 300, 1)
    yield Row("… peak memory", f"{peak / 1e9:.1f} GB", "8 GB", peak / 8e9, 1)


def stack_of_stars(bench: Bench) -> Iterator[Row]:
    stack, slices = (bench.run(case) for case in cases.stack_of_stars((16, 96, 96), 8, 40))
    yield Row(
        "Stack of stars 96×96×16, 8 coils, 40 spokes",
        f"{stack.seconds:.1f} s ({_accuracy(stack, bench.truth(stack))})",
        f"its slices one by one {slices.seconds:.1f} s",
        stack.seconds / slices.seconds,
        1,
    )


def radial_3d(bench: Bench) -> Iterator[Row]:
    run = bench.run(cases.radial_volume(48, 8, 900))
    name = "3D radial 48³, 8 coils, 900 spokes (R = 4), own maps"
    yield Row(name, f"{run.seconds:.1f} s ({_accuracy(run, bench.truth(run))})")


def volume(bench: Bench) -> Iterator[Row]:
    case = cases.cartesian((128, 256, 256), 16, (2, 2))
    run = dataclasses.replace(bench.run(case), model=None, solver=None)  # BART needs the memory
    name, (peer, timer) = "Cartesian 256×256×128, 16 coils, 2×2", fastest_bart(case)
    yield _against_bart(name, run, "exact", (peer, timer()), 1)
    peak, kspace = cold(case, {"device": bench.device})[1], case.data.nbytes
    yield Row(
        "… peak memory", f"{peak / 1e9:.2f} GB", f"k-space {kspace / 1e9:.2f} GB", peak / kspace, 4
    )


def repetitions(bench: Bench) -> Iterator[Row]:
    case = cases.along_trajectory(spiral(128, 24, 1400)[::2], 128, 8, given_maps=False)
    raw = cases.repeated(case, 100).scan.write(bench.folder / "repetitions.h5")
    images, frames = [], []
    with open_scan(raw) as scan:
        started = time.perf_counter()
        for item in Pipeline(scan, Settings().updated({"device": bench.device})):
            if isinstance(item, Outcome):
                frames.append(time.perf_counter() - started)
                started = time.perf_counter()
            elif item.series is IMAGE:
                images.append(time.perf_counter() - started)
    raw.unlink()
    later, its_image = np.mean(frames[1:]), np.mean(images[1:])
    yield Row(
        "100 spiral repetitions, 128², 8 coils: a later frame",
        f"{later:.3f} s, of which {later - its_image:.3f} s after its image",
        f"the first image {images[0]:.2f} s, with maps {frames[0]:.1f} s",
        later / images[0],
        1,
    )
    peaks = {n: cold(cases.repeated(case, n), {"device": bench.device})[1] for n in (100, 20)}
    sizes = [f"{peak / 1e6:.0f} MB for {n} frames" for n, peak in peaks.items()]
    yield Row("… peak memory", *sizes, peaks[100] / peaks[20])


def first_order_tv(bench: Bench) -> Iterator[Row]:
    noise_map = {"noise_map.estimator": "coloured", "noise_map.target_error": 0.02}
    case = cases.poisson(320, 15, {"recon.method": "tv", **noise_map})
    peak = cold(case, {"device": bench.device, "noise_map.samples": 2})[1]
    run = bench.run(case)
    truth = bench.truth(run)
    ours = f"{run.seconds:.0f} s ({_accuracy(run, truth)}), peak {peak / 1e9:.1f} GB"
    pico = bench.run(case, estimator="pico", max_samples=2 * _PEER_SAMPLES)
    more = (truth.error(pico.estimate.variance) / 0.02) ** 2
    seconds = pico.seconds + pico.map_seconds * (more - 1)
    peer = f"`pico` {seconds:.0f} s for {pico.estimate.samples * more:.0f} samples, extrapolated"
    name = "First-order TV 320², 15 coils, Poisson-disc R = 2, to 2%: times faster"
    yield Row(name, ours, peer, seconds / run.seconds, 5, at_most=False)


def given_spiral(step: int, weight: float) -> Case:
    return cases.along_trajectory(spiral(220, 60, 1536)[::step], 220, 13, True, weight)


def _probed(bench: Bench, name: str, case: Case, target: float) -> Row:
    run, bart = bench.in_turns(case, 3)
    return _against_bart(name, run, _accuracy(run, bench.truth(run)), bart, target)


def _accuracy(run: Run, truth: Truth) -> str:
    estimate = run.estimate
    error = truth.error(estimate.variance)
    return f"{estimate.samples} probes, error {error:.2%}, reported {estimate.error:.2%}"


def _against_bart(name: str, run: Run, accuracy: str, bart: Peer, target: float) -> Row:
    ours = f"{run.seconds:.2f} s ({accuracy})" if accuracy else ""
    return Row(name, ours, f"{bart[0]}: {bart[1]:.2f} s", run.seconds / bart[1], target)


def _against_sigpy(run: Run, case: Case) -> Row:
    seconds = sigpy_seconds(case)
    return Row("…", "", f"sigpy {seconds:.1f} s", run.seconds / seconds)


def _curve(run: Run, truth: Truth) -> tuple[list[float], list[float]]:
    return [t for t, _ in run.steps], [100 * truth.error(variance) for _, variance in run.steps]
