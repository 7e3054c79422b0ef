"""The PDF that goes into the package, written from the description."""

import io
import textwrap
from collections.abc import Iterator

import matplotlib
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure

from .parameters import Json

_A4 = (8.27, 11.69)  # inches
_COLUMNS = 92
_ROWS = 54
_SERIES = (
    "PICO is the image. PICO_Gfactor, PICO_SNR and PICO_Noise are its g-factor, its SNR and the "
    "standard deviation of its noise. Pixels have 12 bits. A true value is the pixel times the "
    "rescale slope, or the pixel divided by the scale in the image's comment."
)
_DEFAULTS = (
    "Choose a preset first. Every other parameter keeps the preset's value until you change it."
)
_LICENCES = (
    "pico-recon is under the MIT licence. The image also holds FFTW, inside finufft and pyFFTW, "
    "which is under the GNU General Public License, version 2 or later. Whoever hands this package "
    "on must supply that licence, and the source or a written offer of it."
)


def manual_pdf(description: Json) -> bytes:
    general = description["general"]
    title = f"{general['name']['en']} {general['version']}"
    output = io.BytesIO()
    # A user's matplotlibrc must not change the page. Type 42 fonts keep the text searchable.
    with matplotlib.rc_context():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update({"pdf.fonttype": 42, "text.parse_math": False})
        with PdfPages(output, metadata={"Title": title, "Author": general["vendor"]}) as pdf:
            row, pages = _ROWS, []
            for heading, text in _sections(title, description):
                lines = [heading, *textwrap.wrap(text, _COLUMNS), ""]
                if row + len(lines) > _ROWS:
                    row = 0
                    pages.append(Figure(figsize=_A4))
                for index, line in enumerate(lines):
                    height = 0.93 - 0.87 * (row + index) / _ROWS
                    pages[-1].text(0.1, height, line, size=9, weight="normal" if index else "bold")
                row += len(lines)
            for page in pages:
                pdf.savefig(page)
    return output.getvalue()


def _sections(title: str, description: Json) -> Iterator[tuple[str, str]]:
    general = description["general"]
    regulatory = general["regulatory_information"]
    origin = f"Packaged by {general['vendor']} on {regulatory['manufacture_date']}."
    yield f"{title} for Open Recon", f"{general['information']['en']} {origin}"
    cautions = (
        "safety_advices",
        "additional_relevant_information",
        "special_operating_instructions",
    )
    yield "Intended use", " ".join(regulatory[key] for key in cautions)
    yield "Licences", _LICENCES
    yield "Series", _SERIES
    yield "Parameters", _DEFAULTS
    for parameter in description["parameters"]:
        if parameter["type"] == "choice":
            values = ", ".join(value["name"]["en"] for value in parameter["values"])
        else:
            values = f"{parameter['minimum']} to {parameter['maximum']}"
        yield (
            f"{parameter['label']['en']} ({parameter['id']})",
            f"{parameter['information']['en']} Values: {values}. Default: {parameter['default']}.",
        )
