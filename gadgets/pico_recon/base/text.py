"""Text and XML as other programs write them."""

import codecs
import re
from xml.etree import ElementTree

from .errors import InputError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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
    return re.sub(r"^<\?xml[^>]*>", "", decode(raw).lstrip()).strip()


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


def printable(text: str) -> str:
    """`text` on one line, safe in XML, a log and a terminal."""
    return "".join(c if c.isprintable() else " " for c in text)
