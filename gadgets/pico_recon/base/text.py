"""Text and XML as other programs write them."""

import codecs
import math
import re
from xml.etree import ElementTree

from .errors import InputError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What XML forbids in text, and converters copy from a protocol's name all the same.
_BARE_AMPERSAND = re.compile(r"&(?!(amp|lt|gt|quot|apos|#\d+|#x[\da-fA-F]+);)")
_BARE_LESS_THAN = re.compile(r"<(?=[\s\d=<])")
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")


def decode(raw: bytes) -> str:
    """Text without a byte-order mark or trailing NULs. What is not Unicode is read as cp1252."""
    encoding = _wide_encoding(raw)
    if encoding and len(raw) % 2 == 1:
        raw = raw.removesuffix(b"\0")
    try:
        text = raw.decode(encoding, "replace") if encoding else raw.decode("utf-8")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", "replace")
    return text.lstrip("\ufeff").rstrip("\0\x1a")


def _wide_encoding(raw: bytes) -> str | None:
    """The name of the encoding if it is UTF-16 or UTF-32, else None."""
    for mark, name in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return name
    if len(raw) < 4:
        return None
    # Without a mark, UTF-16 shows in the zero high bytes of two leading ASCII characters.
    even_bytes_zero = raw[0] == 0 and raw[2] == 0
    odd_bytes_zero = raw[1] == 0 and raw[3] == 0
    if even_bytes_zero or (odd_bytes_zero and raw[2] != 0):
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return None


def xml_body(raw: bytes) -> str:
    """The decoded document without its declaration, which names the encoding of the bytes."""
    text = re.sub(r"^<\?xml[^>]*>", "", decode(raw).lstrip()).strip()
    # Inside CDATA, & and < are plain text.
    first, *sections = _CONTROL.sub(" ", text).split("<![CDATA[")
    parts = [_escaped(first)]
    for section in sections:
        literal, end, rest = section.partition("]]>")
        parts.append(literal + end + _escaped(rest))
    return "<![CDATA[".join(parts)


def _escaped(markup: str) -> str:
    return _BARE_LESS_THAN.sub("&lt;", _BARE_AMPERSAND.sub("&amp;", markup))


def parse_xml(raw: bytes, what: str) -> ElementTree.Element:
    """The tree of an XML document, with tags in lower case and without namespaces."""
    text = xml_body(raw)
    if "<!ENTITY" in text:
        raise InputError(f"{what} declares XML entities, which are not accepted")
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise InputError(f"{what} is not XML: {error}") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2].lower()
    return root


def quantity(text: str, *units: str) -> float:
    """The number in `text`, which may end in one of the `units`. NaN if it holds anything else."""
    text = text.strip().lower()
    unit = next((unit for unit in units if text.endswith(unit)), "")
    try:
        return float(text.removesuffix(unit))
    except ValueError:
        return math.nan


def printable(text: str) -> str:
    """`text` on one line, safe in XML, a log and a terminal."""
    return "".join(c if c.isprintable() else " " for c in text)
