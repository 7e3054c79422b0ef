"""Text and XML as other programs write them."""

import codecs
import re
from xml.etree import ElementTree

from .errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(raw: bytes) -> str:
    """Text without byte-order mark or last NULs. What is not Unicode is read as Windows does."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if (
        encoding is None
        and len(raw) > 3
        and (raw[0] == raw[2] == 0 or raw[1] == raw[3] == 0 < raw[2])
    ):
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    if encoding and len(raw) % 2:
        raw = raw.removesuffix(b"\0")
    try:
        text = raw.decode(encoding, "replace") if encoding else raw.decode("utf-8")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", "replace")
    return text.lstrip("\ufeff").rstrip("\0\x1a")


def xml_body(raw: bytes) -> str:
    """A document without its declaration, whose encoding no longer holds for text."""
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
