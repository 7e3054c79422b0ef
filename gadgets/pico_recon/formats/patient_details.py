"""An ISMRMRD header without its patient details.

All of `subjectInformation` goes, and of `studyInformation` all but the time and the body part.
Names, IDs, comments and user parameters go if they repeat a patient's detail, or could hold one.
Measurement IDs, the frame of reference and the institution stay, so this is no anonymisation.
"""

import re
from xml.dom import minidom

from ..base.text import parse_xml, xml_body

# Names of elements are in lower case here, since converters differ in their spelling.
_HARMLESS_IN_STUDY = ("studytime", "bodypartexamined")
_ALWAYS_DROPPED = (
    "seriesdate",
    "seriesinstanceuidroot",
    "referencedimagesequence",
    "userparameterbase64",  # converters put the scanner's whole protocol there, with the name
)
# Elements whose text says who the patient is, and may be repeated in a protocol's name.
_IDENTIFIERS = ("patientname", "patientid", "patientbirthdate", "accessionnumber")
_FREE_TEXT = (
    "protocolname",
    "seriesdescription",
    "sequencename",
    "measurementid",
    "measurementdependency",
    "comment",
)
# Sections that are kept, and of which each child is judged alone.
_SECTIONS = (
    "measurementinformation",
    "acquisitionsysteminformation",
    "experimentalconditions",
    "encoding",
    "trajectorydescription",
    "sequenceparameters",
    "userparameters",
    "waveforminformation",
)
# The position of the patient, or of the table, is geometry. Siemens abbreviates, as in PatBirthDay.
_PERSONAL = re.compile(
    r"patient(?![ _]?(pos|table))|subject|birth|physician|accession|operator|gender"
    r"|pat_?(name|id|age|sex|weight|height)|(first|last|family|given|sur)_?name"
    r"|study_?(id|date|desc|instance)|(?<![a-z])(age|sex|dob|mrn)(?![a-z])",
    re.IGNORECASE,
)
_LONGEST_SETTING = 256  # characters; a Siemens protocol has over 10,000, and may be encoded
_SHORTEST_IDENTIFIER = 3  # characters; initials, or an ID of 1, would match unrelated text


def without_patient_details(document: bytes) -> bytes:
    """The same bytes if the header has no patient details, and else UTF-8 with no declaration."""
    if not xml_body(document):
        return document
    identifiers = _identifiers(document)
    tree = minidom.parseString(xml_body(document))
    root = tree.documentElement
    assert root is not None
    before = root.toxml()
    _clean(root, identifiers)
    after = root.toxml()  # which lacks any comments around the root
    if after == before and not any(_is_telling_comment(n, identifiers) for n in tree.childNodes):
        return document
    return after.encode()


def _identifiers(document: bytes) -> list[str]:
    """The patient's IDs and birth date, and each part of the name."""
    words: list[str] = []
    for element in parse_xml(document, "the ISMRMRD header").iter():
        if element.tag in _IDENTIFIERS:
            text = (element.text or "").strip()
            words += re.split(r"[\W_]+", text) if element.tag == "patientname" else [text]
            words.append(re.sub(r"[\W_]+", "", text))
    # Two characters outside ASCII can be a whole family name.
    return [word for word in words if len(word) >= _SHORTEST_IDENTIFIER or not word.isascii()]


def _clean(section: minidom.Element, identifiers: list[str]) -> None:
    for node in list(section.childNodes):
        if not isinstance(node, minidom.Element):
            if _is_telling_comment(node, identifiers):
                section.removeChild(node)
        elif _name(node) in _SECTIONS:
            _clean(node, identifiers)
        elif _name(node) == "studyinformation":
            harmless = _children(node, *_HARMLESS_IN_STUDY)
            for part in list(node.childNodes):
                if _text(part) and part not in harmless:
                    node.removeChild(part)
        elif _is_detail(node, _name(section), identifiers):
            section.removeChild(node)


def _is_detail(element: minidom.Element, section: str, identifiers: list[str]) -> bool:
    name, text = _name(element), _text(element)
    if not text and not element.hasAttributes():
        return False
    if name in _ALWAYS_DROPPED or _PERSONAL.search(name):
        return True
    if name in ("userparameterlong", "userparameterdouble"):
        is_an_id = any(_text(value) in identifiers for value in _children(element, "value"))
        return is_an_id or bool(_PERSONAL.search(text))
    if name in _FREE_TEXT:
        return _mentions(text, identifiers)
    is_added_by_a_site = section in ("ismrmrdheader", "userparameters") and name != "version"
    if name == "userparameterstring" or is_added_by_a_site:
        return len(text) > _LONGEST_SETTING or _is_telling(element.toxml(), identifiers)
    return False


def _is_telling_comment(node: minidom.Node, identifiers: list[str]) -> bool:
    return isinstance(node, minidom.Comment) and _is_telling(node.data, identifiers)


def _is_telling(text: str, identifiers: list[str]) -> bool:
    return bool(_PERSONAL.search(text)) or _mentions(text, identifiers)


def _mentions(text: str, identifiers: list[str]) -> bool:
    """Whether one of them is in the text, and not just as a part of a longer word or number."""
    for word in identifiers:
        before, after = _alike(word[0]), _alike(word[-1])
        if re.search(f"(?<!{before}){re.escape(word)}(?!{after})", text, re.IGNORECASE):
            return True
    return False


def _alike(character: str) -> str:
    """A pattern for the characters that would continue a word that ends in this one."""
    if not character.isascii():
        return r"\x00"  # none: many scripts have no gaps between words
    return "[0-9]" if character.isdigit() else "[a-z]"


def _name(element: minidom.Element) -> str:
    return element.tagName.rpartition(":")[2].lower()


def _children(element: minidom.Element, *names: str) -> list[minidom.Element]:
    return [
        child
        for child in element.childNodes
        if isinstance(child, minidom.Element) and _name(child) in names
    ]


def _text(node: minidom.Node) -> str:
    """All the text in a node, at any depth."""
    if isinstance(node, minidom.CharacterData):
        return node.data.strip()
    return " ".join(filter(None, map(_text, node.childNodes)))
