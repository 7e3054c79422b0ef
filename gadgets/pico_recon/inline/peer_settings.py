"""The settings that a peer of the server chooses. None of them names a file."""

import json
import math
import re
from collections.abc import Iterable

from ..base import limits
from ..base.errors import InputError
from ..base.text import decode
from ..settings import KEYS, SECTIONS, Settings, flatten
from ..settings_files import chains, with_preset, with_properties

_NO_PRESET = ("", "openrecon", "pico", "pico_recon", "pico-recon")

# Open Recon sends every parameter with every scan, so each needs a value that changes nothing.
AS_PRESET = "preset"
# Its whole numbers cannot hold a word. These use 0, which is below their ranges.
ZERO_IS_AS_PRESET = ("recon.max_iterations", "noise_map.time_budget", "coils.virtual")


def peer_settings(
    server: Settings, name: bytes | None, xml: bytes | None, texts: Iterable[bytes]
) -> tuple[Settings, list[str]]:
    """The server's settings, then the preset `name`, the properties in `xml` and JSON `texts`.

    An unknown `preset` is an error, and so is an unknown key that is written like a setting. Any
    other unknown name or key may be the scanner's own, and gets a warning.
    """
    warnings: list[str] = []
    parameters = {
        _known_key(key): value
        for text in texts
        for key, value in _parameters(text).items()
        if not _is_as_preset(key, value)
    }
    preset = parameters.pop("preset", None)
    configs = [parameters.pop("customconfig", None), parameters.pop("config", None)]
    configs.append(decode((name or b"").partition(b"\0")[0]))
    names = [str(candidate or "").strip() for candidate in (preset, *configs)]
    chosen = next(filter(None, names), "").lower().removesuffix(".xml")
    settings = server
    if chosen not in _NO_PRESET and chosen not in chains():
        try:
            settings = with_preset(settings, chosen)
        except InputError as error:
            # A scanner may send the name that another server knew; `preset` is meant for us.
            if preset:
                raise
            warnings.append(f"the server's default settings are used for the {error}")
    settings = with_properties(settings, xml or b"")
    for key, value in parameters.items():
        try:
            settings = settings.updated({key: value})
        except InputError as error:
            # Scanners add parameters of their own; a fault in one of ours must not pass.
            if _is_meant_for_us(key):
                raise
            warnings.append(f"a parameter is ignored: {error}")
    return _within_limits(settings, server, warnings), warnings


def _is_meant_for_us(key: str) -> bool:
    """It is a setting, or is written like one, with a dot or after the name of a section."""
    return key in KEYS or "." in key or key.startswith(tuple(f"{name}_" for name in SECTIONS))


def _parameters(text: bytes) -> dict[str, object]:
    content = decode(text).strip()
    if not content.startswith("{"):
        return {}  # a log line
    limits.check("the size of the parameters in bytes", len(text), limits.SETTINGS_BYTES)
    try:
        tree = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError(f"the parameters are not JSON: {error}") from None
    tree = tree.get("parameters", tree)
    if not isinstance(tree, dict):
        raise InputError('"parameters" must be a JSON object')
    return dict(flatten(tree))


def parameter_id(key: str) -> str:
    """Open Recon allows only letters and digits in the name of a parameter."""
    return re.sub("[^a-z0-9]", "", key)


def _known_key(name: str) -> str:
    return next((key for key in KEYS if parameter_id(key) == parameter_id(name)), name)


def _is_as_preset(name: str, value: object) -> bool:
    key, text = _known_key(name), str(value).strip().lower()
    if key in ZERO_IS_AS_PRESET and name == parameter_id(key) and text in ("0", "0.0"):
        return True
    return key in KEYS and text == AS_PRESET


def _within_limits(settings: Settings, server: Settings, warnings: list[str]) -> Settings:
    ceilings = {
        "noise_map.time_budget": max(limits.PEER_SECONDS, server.noise_map.time_budget or math.inf),
        "recon.max_iterations": max(limits.PEER_ITERATIONS, server.recon.max_iterations),
        "recon.timeout": max(limits.PEER_SECONDS, server.recon.timeout),
    }
    for key, ceiling in ceilings.items():
        value = settings.flat()[key]
        if (value if isinstance(value, int | float) else math.inf) > ceiling:
            warnings.append(f"{key} is lowered to this server's limit of {ceiling:g}")
            settings = settings.updated({key: ceiling})
    if settings.device not in ("auto", "cpu", server.device):
        warnings.append(f"device is {server.device} on this server, not {settings.device}")
    return settings if settings.device == "cpu" else settings.updated({"device": server.device})
