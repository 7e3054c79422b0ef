"""Building the XML of an ISMRMRD header from nested pairs of a tag and its content."""

from collections.abc import Sequence
from typing import TypeAlias
from xml.etree.ElementTree import Element

Children: TypeAlias = Sequence[tuple[str, "str | float | Children | None"]]


def element(tag: str, children: Children) -> Element:
    """What is None or empty is left out."""
    parent = Element(tag)
    for name, content in children:
        if isinstance(content, str | int | float):
            child = Element(name)
            child.text = f"{content:.12g}" if isinstance(content, float) else str(content)
        else:
            child = element(name, content or ())
        if child.text or len(child):
            parent.append(child)
    return parent


def xyz(values: Sequence[float]) -> Children:
    return list(zip("xyz", values, strict=True))


def parameter(name: str, value: float | str) -> Children:
    return [("name", name), ("value", value)]
