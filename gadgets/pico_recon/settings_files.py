"""Settings from YAML files, presets and chain properties."""

from collections.abc import Iterator
from pathlib import Path

import yaml

from .base import limits
from .base.errors import InputError
from .base.text import decode, parse_xml, xml_body
from .settings import LISTS, SECTIONS, Settings


def config_folder() -> Path:
    """config/: inside the package once installed, at the top level in a checkout."""
    packaged = Path(__file__).parent / "config"
    return packaged if packaged.is_dir() else Path(__file__).parents[2] / "config"


def presets() -> dict[str, Path]:
    return {path.stem: path for path in sorted((config_folder() / "presets").glob("*.yaml"))}


def chains() -> dict[str, Path]:
    return {path.stem: path for path in sorted((config_folder() / "chains").glob("*.xml"))}


def with_preset(settings: Settings, name: str) -> Settings:
    """`name` is looked up among the presets, and is never used as a path."""
    path = presets().get(name.strip().lower())
    if path is None:
        raise InputError(f"unknown preset {name[:80]!r}; the presets are {', '.join(presets())}")
    return with_file(settings, path)


def with_file(settings: Settings, path: Path) -> Settings:
    try:
        with path.open("rb") as file:
            raw = file.read(limits.SETTINGS_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    limits.check(f"the size of {path} in bytes", len(raw), limits.SETTINGS_BYTES)
    return with_yaml(settings, raw, str(path))


def with_yaml(settings: Settings, raw: bytes, origin: str) -> Settings:
    # Composing keeps every value as text, with its line; `Settings` gives it its type.
    try:
        root = yaml.compose(decode(raw).expandtabs(4).replace("\xa0", " "), yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise InputError(f"{origin}, line {line}: {error.problem}") from None
    except (yaml.YAMLError, RecursionError, ValueError, OverflowError):
        raise InputError(f"{origin} is not YAML text") from None
    seen = set()
    for key, node in _entries(root, origin):
        try:
            text = _text_of(key, node)
            if key in seen:
                raise InputError(f"{key} is set twice")
            seen.add(key)
            settings = settings.updated({key: text})
        except InputError as error:
            raise InputError(f"{origin}, line {node.start_mark.line + 1}: {error}") from None
    return settings


def _text_of(key: str, node: yaml.Node) -> str:
    is_list = key in LISTS and isinstance(node, yaml.SequenceNode)
    items = node.value if is_list else [node]
    if not all(isinstance(item, yaml.ScalarNode) for item in items):
        raise InputError(f"{key} needs a {'list of numbers' if is_list else 'single value'}")
    return ",".join(item.value for item in items)


def _entries(
    node: yaml.Node | None, origin: str, prefix: str = ""
) -> Iterator[tuple[str, yaml.Node]]:
    """The dotted key and the value's node of each setting below `node`."""
    if node is None or node.value == "":
        return
    if not isinstance(node, yaml.MappingNode):
        raise InputError(f"{origin}, line {node.start_mark.line + 1}: expected `key: value`")
    for name, child in node.value:
        key = prefix + (name.value.lower() if isinstance(name, yaml.ScalarNode) else "?")
        is_section = key in SECTIONS
        is_top_level_mapping = not prefix and isinstance(child, yaml.MappingNode)
        if is_section or is_top_level_mapping:
            yield from _entries(child, origin, key + ".")
        else:
            yield key, child


def with_properties(settings: Settings, xml: bytes) -> Settings:
    """Apply the <property> elements of an external node. The property `preset` comes first."""
    if not xml_body(xml):
        return settings
    root = parse_xml(xml, "the chain's configuration")
    # In a whole chain, the other gadgets have properties too.
    whole_chain = root.find(".//gadget") is not None or root.find("stream") is not None
    nodes = root.iter("external") if whole_chain else [root]
    properties = {}
    for element in (element for node in nodes for element in node.iter("property")):
        name = element.get("name") or element.findtext("name") or ""
        properties[name.strip()] = element.get("value") or element.findtext("value") or ""
    if "preset" in properties:
        settings = with_preset(settings, properties.pop("preset"))
    return settings.updated(properties)
