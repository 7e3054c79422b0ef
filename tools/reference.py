"""Writes docs/reference.md from the descriptions in the code. `./run reference` runs this.

reference.template.md has the text between the tables. argparse's own formatter is not used, since
its output depends on the terminal's width and on the version of Python.
"""

import argparse
import ast
import inspect
import itertools
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from string import Template
from types import ModuleType

from pico_recon.base import limits
from pico_recon.base.environment import VARIABLES
from pico_recon.base.notices import Code
from pico_recon.commands.arguments import EXIT_STATUSES, parser
from pico_recon.commands.open_recon.parameters import parameters
from pico_recon.formats import output
from pico_recon.formats.attributes import ATTRIBUTES
from pico_recon.settings import INLINE, KEYS, Settings, allowed_values, description_of
from pico_recon.settings_files import presets, with_preset

PAGE = Path(__file__).parents[1] / "docs/reference.md"
_TEMPLATE = Path(__file__).with_name("reference.template.md")
_CODE_SPAN = re.compile(r"(`[^`]*`)")

Row = Sequence[object]


class Undescribed(Exception):
    """Something that belongs in the reference has no description in the code."""


def page() -> str:
    return Template(_TEMPLATE.read_text("utf-8")).substitute(
        commands=_commands(),
        exit_statuses=table(("Status", "Meaning"), EXIT_STATUSES.items()),
        settings=table(("Key", "Values", "Default", "Meaning"), _settings()),
        presets=table(("Preset", "Purpose", "Changes"), _presets()),
        open_recon=table(("Parameter", "On the console", "Meaning"), _open_recon_parameters()),
        warnings=table(("Code", "Meaning", "What to do"), _warnings()),
        series=table(("Series", "`GADGETRON_DataRole`", "Name", "Content"), _series()),
        attributes=table(
            ("Attribute", "On", "Meaning"),
            ((f"`{name}`", *texts) for name, texts in ATTRIBUTES.items()),
        ),
        variables=table(
            ("Variable", "Effect"), ((f"`{name}`", text) for name, text in VARIABLES.items())
        ),
        limits=table(("Limit", "Of"), _limits()),
    )


def table(headings: Row, rows: Iterable[Row]) -> str:
    lines = [_line(headings), "|---" * len(headings) + "|"]
    for row in rows:
        if len(row) != len(headings) or any(cell in (None, "") for cell in row):
            raise Undescribed(f"{row[0]} needs its {', '.join(map(str, headings[1:]))} in the code")
        lines.append(_line(row))
    return "\n".join(lines)


def _line(row: Row) -> str:
    return "| " + " | ".join(_escaped(str(cell)) for cell in row) + " |"


def _escaped(text: str) -> str:
    """Markdown would take a bar for the cell's end, and `<connect>` or two stars for mark-up."""
    parts = _CODE_SPAN.split(" ".join(text.split()))
    parts[::2] = [re.sub(r"([<*])", r"\\\1", part) for part in parts[::2]]
    return "".join(parts).replace("|", r"\|")


def commands() -> dict[str, argparse.ArgumentParser]:
    (action,) = (one for one in parser()._actions if isinstance(one, argparse._SubParsersAction))
    return dict(action.choices)


def _commands() -> str:
    """A section for each command. An option that several have alike stands once, at the end."""
    options = {name: list(_options(command)) for name, command in commands().items()}
    users = defaultdict(list)
    for name, rows in options.items():
        for row in rows:
            users[row].append(f"`{name}`")
    parts = []
    for name, command in commands().items():
        if not command.description:
            raise Undescribed(f"the command {name} needs a summary")
        summary = command.description[0].upper() + command.description[1:].rstrip(".")
        parts += [f"### {name}", f"{_escaped(summary)}."]
        if own := [row for row in options[name] if len(users[row]) == 1]:
            parts.append(table(("Argument", "Meaning"), own))
    shared = [
        (usage, "All" if len(names) == len(options) else ", ".join(names), meaning)
        for (usage, meaning), names in users.items()
        if len(names) > 1
    ]
    parts += ["### Shared options", table(("Option", "Commands", "Meaning"), shared)]
    return "\n\n".join(parts)


def _options(command: argparse.ArgumentParser) -> Iterator[tuple[str, str]]:
    for action in command._actions:
        if action.dest != "help" and action.help != argparse.SUPPRESS:
            usage = f"{', '.join(action.option_strings)} {_argument(action)}".strip()
            yield f"`{usage}`", (action.help or "") % vars(action)


def _argument(action: argparse.Action) -> str:
    choices = action.choices and "{" + ",".join(map(str, action.choices)) + "}"
    name = str(action.metavar or choices or action.dest.upper())
    return {0: "", "+": f"{name}...", "?": f"[{name}]", "*": f"[{name}...]"}.get(action.nargs, name)


def _settings() -> Iterator[Row]:
    usual, inline = Settings().flat(), INLINE.flat()
    for key in KEYS:
        default = _value(usual[key])
        if inline[key] != usual[key]:
            default += f"; inline {_value(inline[key])}"
        yield f"`{key}`", allowed_values(key), default, description_of(key)


def _value(value: object) -> str:
    if value is None:
        return "unset"
    return f"{value:g}" if isinstance(value, float) else str(value).lower()


def _presets() -> Iterator[Row]:
    """A preset's purpose is the comment at the top of its file."""
    usual = Settings().flat()
    for name, path in presets().items():
        lines = path.read_text("utf-8").splitlines()
        comment = itertools.takewhile(lambda line: line.startswith("#"), lines)
        changes = [
            f"`{key}={_value(value)}`"
            for key, value in with_preset(Settings(), name).flat().items()
            if value != usual[key]
        ]
        yield f"`{name}`", " ".join(line[1:] for line in comment), ", ".join(changes) or "None"


def _open_recon_parameters() -> Iterator[Row]:
    for parameter in parameters():
        yield f"`{parameter['id']}`", parameter["label"]["en"], parameter["information"]["en"]


def _warnings() -> Iterator[Row]:
    for code in Code:
        texts = code.value if isinstance(code.value, tuple) else ()
        yield f"`{code.published}`", *texts


def _series() -> Iterator[Row]:
    texts = docstrings_of_constants(output)
    quantities = [one for one in vars(output).values() if isinstance(one, output.Quantity)]
    roles = {
        output.FIT: [quantity.value.role for quantity in quantities],
        output.FIT_ERROR: [quantity.error_bar.role for quantity in quantities],
    }
    for name, series in vars(output).items():
        if isinstance(series, output.Series):
            role = ", ".join(f"`{one}`" for one in roles.get(series, [series.role]))
            yield series.index, role, f"`{series.name}`", texts[name]


def _limits() -> Iterator[Row]:
    for name, text in docstrings_of_constants(limits).items():
        if not text:
            raise Undescribed(f"limits.{name} needs a docstring below it")
        yield _amount(name, getattr(limits, name)), text


def _amount(name: str, value: float) -> str:
    if name.endswith("_BYTES"):
        return f"{value / 2**30:g} GiB" if value >= 2**30 else f"{value / 2**20:g} MiB"
    return f"{value:,.10g}" + (" s" if name.endswith("_SECONDS") else "")


def docstrings_of_constants(module: ModuleType) -> dict[str, str | None]:
    """The string below each public assignment, or None where there is none."""
    texts: dict[str, str | None] = {}
    name = None
    for node in ast.parse(inspect.getsource(module)).body:
        match node:
            case ast.Assign(targets=[ast.Name(id=name)]) | ast.AnnAssign(target=ast.Name(id=name)):
                texts[name] = None
            case ast.Expr(value=ast.Constant(value=str(text))) if name:
                texts[name] = text
    return {name: text for name, text in texts.items() if not name.startswith("_")}


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
