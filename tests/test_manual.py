"""The manual's examples run and print what it quotes, its links resolve, and its names exist.

tests/test_reference.py holds the reference to the code, and so makes the manual complete.
"""

import functools
import glob
import re
import shlex
from collections import defaultdict
from pathlib import Path

import nibabel
import numpy as np
import pytest
from ismrmrd import xsd
from tools import reference

from pico_recon import read, reconstruct
from pico_recon.base.notices import Code
from pico_recon.cli import main
from pico_recon.commands import compare, demo, report
from pico_recon.commands.arguments import parser
from pico_recon.commands.options import input_files, settings_from
from pico_recon.formats.attributes import ATTRIBUTES
from pico_recon.formats.output import SERIES
from pico_recon.settings import KEYS, SECTIONS, Settings
from pico_recon.simulate.examples import spiral_example
from pico_recon.simulate.kspace import on_grid
from pico_recon.simulate.objects import channel_covariance, loop_coils, phantom
from pico_recon.simulate.scans import RawScan, cartesian_scan, copy_of

TOP = Path(__file__).parents[1]
PACKAGE = TOP / "gadgets/pico_recon"
PAGES = [TOP / "README.md", *sorted((TOP / "docs").glob("*.md"))]
FENCE = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"(\d+(?:\.\d+)?)")
SECONDS = re.compile(r", [\d.]+ s$")
OPTION = re.compile(r"--[a-z][\w-]*")
SOURCES = (".py", ".js", ".html", ".xml", ".yaml", ".sh", ".toml")
FILE_ENDINGS = (".py", ".md", ".h5", ".nii", ".json")
ON_FILES = ("recon", "report", "compare")
OF_THE_RUN_SCRIPT = ("check", "benchmark", "paper", "reference")
NEEDS_A_CLUSTER = "dask_jobqueue"

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page):
    """The language and the text of each fenced block."""
    return FENCE.findall(page.read_text("utf-8"))


def prose(page):
    return FENCE.sub("", page.read_text("utf-8"))


def spans(page):
    """The text of each piece of code within the prose."""
    return re.findall(r"`([^`]+)`", prose(page))


def is_ours(words):
    """Whether a shell line runs pico-recon, by its name, its path or `./run`."""
    if words[:1] == ["./run"]:
        return len(words) > 1 and words[1] not in OF_THE_RUN_SCRIPT
    return bool(words) and Path(words[0]).name == "pico-recon"


def commands(block):
    """The arguments of each pico-recon command in a shell block, without its redirections."""
    for line in block.replace("\\\n", " ").splitlines():
        words = shlex.split(line, comments=True)
        if is_ours(words):
            ends = [index for index, word in enumerate(words) if word in (">", "|", "&")]
            yield words[1 : min(ends, default=None)]


def has_its_files(words):
    arguments = parser().parse_args(words)
    if arguments.command == "report":
        files = [arguments.input, arguments.baseline]
    elif arguments.command == "recon":
        files = [*arguments.input, *input_files(arguments)]
    else:
        files = [arguments.input, *input_files(arguments)]
    return all(file.exists() for file in files if file)


def is_quoted(quoted, printed):
    """Whether two lines agree, but for spacing, times and last digits. `...` stands for any end."""
    quoted, printed = (SECONDS.sub("", " ".join(line.split())) for line in (quoted, printed))
    pattern = "".join(
        NUMBER.pattern if NUMBER.fullmatch(part) else re.escape(part)
        for part in NUMBER.split(quoted.removesuffix("..."))
    )
    match = (re.match if quoted.endswith("...") else re.fullmatch)(pattern, printed)
    if not match:
        return False
    figures = [float(number) for number in NUMBER.findall(quoted)]
    return [float(number) for number in match.groups()] == pytest.approx(figures, rel=0.015)


class Reader:
    """Follows one page from top to bottom, in the current folder."""

    def __init__(self, page, capture, demo_output):
        self.page, self.capture, self.demo_output = page, capture, demo_output
        self.names = {}
        self.printed = ""
        self.commands_run = self.lines_checked = 0

    def follow(self):
        for language, block in blocks(self.page):
            if language == "sh":
                self.printed = "".join(map(self.run, commands(block)))
            elif language == "python" and NEEDS_A_CLUSTER not in block:
                exec(compile(block, self.page.name, "exec"), self.names)
            elif language == "text" and self.page.name == "tutorial.md":
                self.check_output(block)

    def run(self, words):
        if words == ["demo"]:
            return self.demo_output
        words = [name for word in words for name in sorted(glob.glob(word)) or [word]]
        if words[0] not in ON_FILES:
            return ""
        if not has_its_files(words):
            assert not any("pico-demo" in word for word in words), (self.page.name, words)
            return ""
        status = main(words)
        printed = self.capture()
        assert status == 0, (self.page.name, words, printed[-2000:])
        self.commands_run += 1
        return printed

    def check_output(self, block):
        for line in block.splitlines():
            found = any(is_quoted(line, printed) for printed in self.printed.splitlines())
            assert found, f"the tutorial quotes\n{line}\nbut the command printed\n{self.printed}"
            self.lines_checked += 1


def test_the_examples_run_and_print_what_the_tutorial_quotes(tmp_path, monkeypatch, capfdbinary):
    """This is one test, so that parallel workers do not each make a demo of their own."""

    def capture():
        return b"\n".join(capfdbinary.readouterr()).decode(errors="replace")

    # No figure of the spiral is quoted, so it is made small and gets two probes. The Cartesian scan
    # is the real one, and its exact maps take no probes.
    monkeypatch.setattr(demo, "spiral_example", lambda *_: spiral_example(48, 4, 2))
    monkeypatch.setattr(demo, "Settings", lambda: Settings().updated({"noise_map.samples": 2}))
    # Drawing is slow. No example reads a picture, and tests/analysis checks them.
    for module, name in ((demo, "frames_png"), (report, "frames_png"), (compare, "comparison_png")):
        monkeypatch.setattr(module, name, lambda *_: b"")
    monkeypatch.setattr(compare, "coil_figure", lambda *_: (b"", b""))
    monkeypatch.chdir(tmp_path)
    assert main(["demo"]) == 0
    demo_output = capture()

    readers = {}
    for page in PAGES:
        folder = tmp_path / page.stem
        folder.mkdir()
        (folder / "pico-demo").symlink_to(tmp_path / "pico-demo")
        monkeypatch.chdir(folder)
        readers[page.stem] = Reader(page, capture, demo_output)
        readers[page.stem].follow()

    assert readers["tutorial"].commands_run == 5 and readers["tutorial"].lines_checked > 15
    assert readers["README"].commands_run and readers["python"].names["maps"].noise.any()
    assert_denoising_lowers_the_error(tmp_path / "python")
    assert_the_pages_functions_work(readers["python"].names, tmp_path)


def assert_the_pages_functions_work(names, folder):
    """python.md defines these two for the reader's own files. Here is a scan of two echoes."""
    shape, times, t2_star = (32, 24), [4.92, 7.38], 10.0
    kspace = on_grid(loop_coils(4, shape) * phantom(shape))
    echoes = [cartesian_scan(kspace * np.exp(-time / t2_star)) for time in times]
    header = echoes[0].repeated(2, "contrast").header
    header.sequenceParameters = xsd.sequenceParametersType(TE=times)
    readouts = [copy_of(one, contrast=n) for n, e in enumerate(echoes) for one in e.acquisitions]
    raw = RawScan(header, readouts).with_noise(channel_covariance(4, 0.001)).write(folder / "e.h5")
    inside = np.abs(phantom(shape)) > 0.2

    time, time_bar, rate, _ = (np.median(one[inside]) for one in names["of_two_echoes"](raw))
    assert (time, 1000 / rate) == pytest.approx((t2_star, t2_star), rel=0.02) and time_bar > 0
    own, sense = names["with_my_method"](raw)[0], reconstruct(next(iter(read(raw))))
    assert own.snr[inside] == pytest.approx(sense.snr[inside], rel=0.05)
    assert np.median(own.g[inside]) == pytest.approx(1, abs=0.03)


def assert_denoising_lowers_the_error(folder):
    before, after = (
        np.asarray(nibabel.load(folder / name).dataobj)[..., 0].T
        for name in ("scan.nii.gz", "denoised.nii.gz")
    )
    # Without noise, the image is a multiple of the phantom times the norm of the whitened coils.
    coils = loop_coils(12, before.shape).reshape(12, -1)
    whitened = np.linalg.solve(np.linalg.cholesky(channel_covariance(12, 1.0)), coils)
    magnitude = np.abs(phantom(before.shape))
    inside = magnitude > 0.1
    truth = (magnitude * np.linalg.norm(whitened, axis=0).reshape(before.shape))[inside]
    expected = truth * (truth @ before[inside]) / (truth @ truth)
    noisy, denoised = (np.linalg.norm(image[inside] - expected) for image in (before, after))
    assert denoised < 0.6 * noisy


def test_a_wrong_quotation_is_noticed():
    printed = "median g 1.34, median SNR 38.8 (exact), 0.54 s"
    assert is_quoted("median g 1.34,  median SNR 38.9 (exact), 9.1 s", printed)
    assert is_quoted("median g 1.34, ...", printed)
    assert not is_quoted("median g 1.34, median SNR 40.1 (exact), 0.54 s", printed)
    assert not is_quoted("median g 1.34", printed)


@every_page
def test_every_example_parses(page):
    for language, block in blocks(page):
        if language == "python":
            compile(block, page.name, "exec")
        for words in commands(block) if language == "sh" else ():
            arguments = parser().parse_args(words)
            if hasattr(arguments, "set") and not arguments.config:
                settings_from(arguments)


def anchors(page):
    """Those that GitHub gives the headings."""
    seen = defaultdict(int)
    for heading in re.findall(r"^#+ (.*)$", prose(page), re.MULTILINE):
        anchor = re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")
        yield f"{anchor}-{seen[anchor]}" if seen[anchor] else anchor
        seen[anchor] += 1


def links(page):
    """The file and the anchor of each relative link."""
    for link in re.findall(r"\]\(([^)\s]+)\)", prose(page)):
        if "://" not in link:
            name, _, anchor = link.partition("#")
            yield (page.parent / name).resolve() if name else page, anchor


@every_page
def test_every_link_resolves(page):
    broken = [
        (file.name, anchor)
        for file, anchor in links(page)
        if not file.exists() or (anchor and anchor not in anchors(file))
    ]
    assert broken == []


def test_the_readme_lists_every_page_and_every_picture_is_shown():
    assert set(PAGES[1:]) <= {file for file, _ in links(PAGES[0])}
    shown = {file for page in PAGES for file, _ in links(page)}
    assert set((TOP / "docs/images").iterdir()) <= shown


def test_every_pointer_to_the_manual_in_the_code_resolves():
    assert [
        name for name in re.findall(r"docs/[\w/-]+\.\w+", code()) if not (TOP / name).exists()
    ] == []


@functools.cache
def code(folders=("gadgets", "benchmarks", "config", "docker", "examples", "tests", "tools")):
    """All of the project's code as one text, without this file."""
    files = [
        file
        for folder in folders
        for file in (TOP / folder).rglob("*")
        if (file.suffix in SOURCES or file.stem == "Dockerfile") and file != Path(__file__)
    ]
    return "\n".join(
        file.read_text("utf-8") for file in (*files, TOP / "pyproject.toml", TOP / "run")
    )


@functools.cache
def words_of_the_code():
    return set(re.findall(r"\w+", code()))


def unknown_settings(page):
    named = re.findall(rf"(?<![\w./-])((?:{'|'.join(SECTIONS)})\.\w+)", " ".join(spans(page)))
    return {key for key in named if not key.endswith(FILE_ENDINGS)} - set(KEYS)


def unknown_options(page):
    """Of those that stand alone, or after one of our commands.

    The benchmarks' options count too, and those of other programs in the page's own examples.
    """
    ours = reference.commands()
    known = {"--version", *OPTION.findall(code(("benchmarks",)))}
    known |= {option for command in ours.values() for option in command._option_string_actions}
    for language, block in blocks(page):
        if language == "sh":
            lines = block.replace("\\\n", " ").splitlines()
            known |= set(OPTION.findall(" ".join(one for one in lines if not is_ours(one.split()))))
    named = [
        span
        for span in spans(page)
        if span.startswith("-") or is_ours(span.split()) or span.split()[0] in ours
    ]
    return set(OPTION.findall(" ".join(named))) - known


def unknown_warnings(page):
    """Also any other name that begins like a code, and is nowhere in the code or in an example."""
    published = {one.published for one in Code}
    called_warnings = set(re.findall(r"\bwarning,?\s+`([a-z_]+)`", prose(page)))
    first_words = "|".join({name.partition("_")[0] for name in published})
    alike = {span for span in spans(page) if re.fullmatch(rf"({first_words})(_[a-z]+)+", span)}
    in_examples = {word for _, block in blocks(page) for word in re.findall(r"\w+", block)}
    return (called_warnings | (alike - words_of_the_code() - in_examples)) - published


def unknown_attributes(page):
    named = set(re.findall(r"\bPICO_[A-Z][a-z]\w*", page.read_text("utf-8")))
    return named - set(ATTRIBUTES) - {series.label for series in SERIES}


def unknown_modules(page):
    named = {span for span in spans(page) if re.fullmatch(r"\w+/[\w/]+\.py", span)}
    return {one for one in named if not any((top / one).exists() for top in (TOP, PACKAGE))}


def unknown_names(page):
    kinds = (
        unknown_settings,
        unknown_options,
        unknown_warnings,
        unknown_attributes,
        unknown_modules,
    )
    return {name for unknown in kinds for name in unknown(page)}


@every_page
def test_every_name_on_a_page_exists(page):
    assert unknown_names(page) == set()


def test_a_name_that_does_not_exist_is_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "`recon.lambda`, `--set recon.lamda=1`, `recon --noize`, `--noise`, the warning `spike`, "
        "the warning `spikes`, `noise_guessed`, `noise_burst`, `PICO_Lambda`, `PICO_Lamda`, "
        "`recon/sense.py` and `recon/sens.py`."
    )
    wrong = {"recon.lamda", "--noize", "spikes", "noise_guessed", "PICO_Lamda", "recon/sens.py"}
    assert unknown_names(page) == wrong
