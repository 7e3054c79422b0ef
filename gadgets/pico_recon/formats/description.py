"""What an ISMRMRD header says that only writers need. A field that makes no sense is unknown."""

from xml.etree.ElementTree import Element

from ..base.text import parse_xml, quantity, xml_body
from ..scan.vendors import SIEMENS, vendor_named

# Some converters write other units. The strongest magnets for imaging have 28 T, or 1.2 GHz.
_STRONGEST_FIELD = 30.0  # T
_HIGHEST_FREQUENCY = 1.3e9  # Hz
_LARGEST_NUMBER = 1e9  # far above any time in ms, angle or weight
_LARGEST_COUNTER = 0xFFFF


class Description:
    """Paths are in lower case, from the header's root. The document may be empty."""

    def __init__(self, document: bytes) -> None:
        is_empty = not xml_body(document)
        self._root = Element("") if is_empty else parse_xml(document, "the ISMRMRD header")

    def text(self, path: str) -> str:
        return (self._root.findtext(path) or "").strip()

    def subject(self, name: str) -> str:
        return self.text(f"subjectinformation/{name}")

    def study(self, name: str) -> str:
        return self.text(f"studyinformation/{name}")

    def measurement(self, name: str) -> str:
        return self.text(f"measurementinformation/{name}")

    def system(self, name: str) -> str:
        return self.text(f"acquisitionsysteminformation/{name}")

    def number(self, path: str, largest: float = _LARGEST_NUMBER, unit: str = "") -> float | None:
        """A positive number. Of several different ones, none is known to be this image's."""
        values = {_positive(element.text, largest, unit) for element in self._root.iterfind(path)}
        values.discard(None)
        return values.pop() if len(values) == 1 else None

    def count(self, counter: str) -> int:
        """How many values the limits give a counter such as `slice`. 1 if they do not say."""
        limit = f"encoding/encodinglimits/{counter}/"
        first, last = (
            self.number(limit + end, _LARGEST_COUNTER) or 0 for end in ("minimum", "maximum")
        )
        return max(1, round(last - first) + 1)

    @property
    def is_siemens(self) -> bool:
        return vendor_named(self.system("systemvendor")) is SIEMENS

    @property
    def field_strength(self) -> float | None:
        """In T."""
        path = "acquisitionsysteminformation/systemfieldstrength_t"
        return self.number(path, _STRONGEST_FIELD, "t")

    @property
    def frequency(self) -> float | None:
        """In MHz."""
        path = "experimentalconditions/h1resonancefrequency_hz"
        hertz = self.number(path, _HIGHEST_FREQUENCY, "hz")
        return hertz / 1e6 if hertz else None

    @property
    def repetition_time(self) -> float | None:
        """In ms."""
        return self.number("sequenceparameters/tr", unit="ms")

    @property
    def inversion_time(self) -> float | None:
        """In ms. Siemens headers have one even for a gradient echo without an inversion."""
        if self.is_siemens:
            return None
        return self.number("sequenceparameters/ti", unit="ms")

    @property
    def flip_angle(self) -> float | None:
        """In degrees."""
        return self.number("sequenceparameters/flipangle_deg", unit="deg")

    def echo_time(self, contrast: int) -> float | None:
        """In ms."""
        times = self._root.findall("sequenceparameters/te")
        text = times[contrast].text if contrast < len(times) else None
        return _positive(text, _LARGEST_NUMBER, "ms")


def _positive(text: str | None, largest: float, unit: str) -> float | None:
    value = quantity(text or "", unit)
    return value if 0 < value <= largest else None
