"""A header's text as valid DICOM values. What cannot be made valid becomes empty."""

import datetime
import re
import unicodedata

# The longest values of DICOM's types. The standard counts characters, but dciodvfy and many
# archives count bytes.
SHORT = 16
LONG = 64
_NAME_GROUPS, _NAME_PARTS = 3, 5  # alphabetic=ideographic=phonetic; family^given^middle^...


def text(value: str, longest: int = LONG) -> str:
    """On one line, and without the backslash that separates values."""
    plain = "".join(" " if unicodedata.category(c) == "Cc" else c for c in value)
    return cut(plain.replace("\\", "/").strip(), longest)


def cut(value: str, longest: int) -> str:
    """At most `longest` bytes of UTF-8, in whole characters."""
    return value.encode(errors="replace")[:longest].decode(errors="ignore").rstrip()


def name(value: str) -> str:
    groups = []
    for group in value.split("=")[:_NAME_GROUPS]:
        *parts, rest = group.split("^", _NAME_PARTS - 1)
        groups.append("^".join([*parts, rest.replace("^", " ")]))
    return text("=".join(groups))


def date(value: str) -> str:
    """From 2024-02-06 or 20240206."""
    match = re.match(r"([12]\d{3})-?(\d\d)-?(\d\d)(?!\d)", value, re.ASCII)
    try:
        return f"{datetime.date(*map(int, match.groups())):%Y%m%d}" if match else ""
    except ValueError:
        return ""


def time(value: str) -> str:
    """From 15:30:02 or 153002, without any fraction or zone."""
    match = re.match(r"([01]\d|2[0-3]):?([0-5]\d):?([0-5]\d)(?!\d)", value, re.ASCII)
    return "".join(match.groups()) if match else ""


def decimal(value: float | None) -> str:
    """Nine digits hold any float32, and fit into 16 characters with a sign and an exponent."""
    return "" if value is None else f"{value:.9g}"


def one_of(value: str, *allowed: str) -> str:
    return value.upper() if value.upper() in allowed else ""
