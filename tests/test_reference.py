"""docs/reference.md is what the code says now, and the code describes everything."""

import re
from pathlib import Path
from types import SimpleNamespace

import pytest
from tools import reference

from pico_recon.base import limits
from pico_recon.base.environment import VARIABLES
from pico_recon.base.notices import Code
from pico_recon.commands.arguments import parser
from pico_recon.formats import attributes
from pico_recon.formats.output import SERIES
from pico_recon.settings import KEYS
from pico_recon.settings_files import presets

PACKAGE = Path(__file__).parents[1] / "gadgets/pico_recon"


def source(without=None):
    files = (file for file in PACKAGE.rglob("*.py") if file != without)
    return "\n".join(file.read_text("utf-8") for file in files)


@pytest.mark.parametrize("columns", ["30", "300"])
def test_the_reference_is_up_to_date_at_any_terminal_width(columns, monkeypatch):
    monkeypatch.setenv("COLUMNS", columns)
    written, current = reference.PAGE.read_text("utf-8"), reference.page()
    assert written.splitlines() == current.splitlines(), "it is stale: run ./run reference"


def test_it_has_a_row_for_every_setting_preset_warning_option_and_series():
    page = reference.page()
    rows = re.findall(r"^\| `?([^|`]+)`? \|", page, re.MULTILINE)
    names = {name for row in rows for name in row.replace(",", " ").split()}
    options = {one for c in reference.commands().values() for one in c._option_string_actions}
    codes = [code.published for code in Code]
    wanted = {*KEYS, *presets(), *codes, *options, *(str(series.index) for series in SERIES)}
    assert wanted - names == {"-h", "--help"}


def test_the_described_attributes_are_those_of_the_code():
    used = re.findall(r"PICO_[A-Z][a-z]\w*", source(without=PACKAGE / "formats/attributes.py"))
    assert set(used) - {series.label for series in SERIES} == set(attributes.ATTRIBUTES)


def test_the_described_variables_are_those_that_the_code_reads():
    read = re.findall(r'(?:environ\.get\(|environ\[|getenv[(,] ?)"(\w+)"', source())
    assert {*read, "OMP_NUM_THREADS"} == set(VARIABLES)  # torch reads that one


def with_a_bare_option():
    top = parser()
    top._subparsers._group_actions[0].choices["demo"].add_argument("--bare")
    return top


@pytest.mark.parametrize(
    ("name", "replacement", "named"),
    [
        ("description_of", lambda key: None, "recon.method"),
        ("parser", with_a_bare_option, "--bare"),
        ("Code", [SimpleNamespace(published="bare", value=1)], "bare"),
        ("ATTRIBUTES", {"PICO_Bare": ("All", "")}, "PICO_Bare"),
    ],
)
def test_a_missing_description_is_refused_by_name(name, replacement, named, monkeypatch):
    monkeypatch.setattr(reference, name, replacement)
    with pytest.raises(reference.Undescribed, match=named):
        reference.page()


def test_a_limit_does_not_take_its_neighbours_description(monkeypatch):
    text = '"""The module."""\nCHANNELS = 1\nMATRIX = 2\n"""Voxels."""\n'
    monkeypatch.setattr(reference.inspect, "getsource", lambda _: text)
    assert reference.docstrings_of_constants(limits) == {"CHANNELS": None, "MATRIX": "Voxels."}


def test_text_stays_text_in_a_table():
    row = reference.table(("A", "B"), [("`a|<b>*`", "<connect> T2*")]).splitlines()[-1]
    assert row == r"| `a\|<b>*` | \<connect> T2\* |"
