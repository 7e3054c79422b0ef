"""The trials that the options of `pico-recon compare` ask for."""

import itertools
from argparse import Namespace
from typing import NamedTuple

from ..analysis.compare.multiband import Multiband
from ..analysis.compare.patterns import OnLattice, Pattern, Undersampled, all_lattices
from ..analysis.compare.sequence import FromSequence
from ..base.errors import InputError
from ..base.text import printable
from ..formats.pulseq.sequence import read_sequence
from ..settings import BUILT_IN_METHODS, Settings
from .compare_options import MAX_TRIALS

_USUAL_FACTORS = (1.0, 2.0, 3.0, 4.0)


class Planned(NamedTuple):
    method: str
    pattern: Pattern
    lambda_: float | None
    is_ranked: bool

    def __str__(self) -> str:
        lambda_ = "default" if self.lambda_ is None else self.lambda_
        return f"{self.method}, R = {self.pattern.name}, λ = {lambda_}"


def plan(arguments: Namespace, settings: Settings) -> list[Planned]:
    """Bad options are refused here, before any work."""
    lambdas = sorted(set(arguments.lambdas)) if arguments.lambdas else [settings.recon.lambda_]
    for lambda_ in lambdas:
        settings.updated({"recon.lambda": lambda_})
    for method in arguments.methods or ():
        settings.updated({"recon.method": method})
    is_chosen = arguments.method or arguments.method_command or not arguments.methods
    chosen = [settings.recon.method] if is_chosen else []
    methods = list(dict.fromkeys([*map(str.lower, arguments.methods or ()), *chosen]))
    patterns = _patterns(arguments, settings)
    first = next(iter(patterns)), lambdas[0]
    trials = (
        Planned(method, pattern, lambda_, patterns[pattern])
        for pattern, method, lambda_ in itertools.product(patterns, methods, lambdas)
        # Beside other methods, rss stands for the full scan.
        if method != "rss" or len(methods) == 1 or (pattern, lambda_) == first
        if method in BUILT_IN_METHODS or lambda_ == lambdas[0]  # a user's method takes no λ
    )
    planned = list(itertools.islice(trials, MAX_TRIALS + 1))
    if any(pattern.factor < 1 for pattern in patterns) or len(planned) > MAX_TRIALS:
        raise InputError(f"R must be at least 1, and there may be {MAX_TRIALS} trials at most")
    return planned


def _patterns(arguments: Namespace, settings: Settings) -> dict[Pattern, bool]:
    """Each with whether it is to be ranked."""
    if arguments.multiband_shift and not arguments.multiband:
        raise InputError("--multiband-shift needs --multiband")
    ranked = all_lattices(arguments.best) if arguments.best else []
    varies_otherwise = arguments.lambdas or arguments.multiband or arguments.try_sequence
    usual = () if ranked else (1.0,) if varies_otherwise else _USUAL_FACTORS
    asked: list[Pattern] = [
        OnLattice(*one)
        if isinstance(one, tuple)
        else Undersampled(one, arguments.pattern, settings.seed)
        for one in arguments.accelerate or usual
    ]
    in_plane = sorted(dict.fromkeys([*asked, *ranked]), key=lambda pattern: pattern.factor)
    shifts = dict.fromkeys(arguments.multiband_shift or [settings.multiband.shift])
    counts = sorted(set(arguments.multiband or [1]))
    return {
        pattern if slices == 1 else Multiband(pattern, slices, shift): pattern in ranked
        for slices, pattern, shift in itertools.product(counts, in_plane, shifts)
    } | dict.fromkeys(_sequences(arguments, settings), False)


def _sequences(arguments: Namespace, settings: Settings) -> list[Pattern]:
    paths = list(dict.fromkeys(arguments.try_sequence))
    if paths and arguments.probe_reference:
        raise InputError("--probe-reference needs a part of the scan, and not --try-sequence")
    if len(paths) > MAX_TRIALS:
        raise InputError(f"there may be {MAX_TRIALS} trials at most")
    have_own_names = len({path.name for path in paths}) == len(paths)
    names = [printable(path.name if have_own_names else str(path)) for path in paths]
    return [
        FromSequence(name, read_sequence(path), settings.seed)
        for name, path in zip(names, paths, strict=True)
    ]
