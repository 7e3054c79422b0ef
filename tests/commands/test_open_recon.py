"""`pico-recon open-recon`, its recipe, and its parameters on their way to the settings.

PICO_OPEN_RECON_SCHEMA names OpenReconSchema_1.1.0.json of neurodesk/openrecon, and PICO_MRD_CLIENT
names client.py of python-ismrmrd-server. The tests that need them skip without them.
"""

import base64
import gzip
import hashlib
import io
import json
import os
import random
import re
import shutil
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest

from pico_recon import InputError, __version__
from pico_recon.cli import main
from pico_recon.commands.arguments import parser
from pico_recon.commands.open_recon import manual, package
from pico_recon.commands.open_recon.description import describe
from pico_recon.commands.open_recon.parameters import OFFERED
from pico_recon.commands.options import settings_from
from pico_recon.inline.peer_settings import peer_settings
from pico_recon.settings import INLINE
from pico_recon.settings_files import presets, with_preset
from support.cases import COVARIANCE, cartesian
from support.peers import serving
from support.replay import IMAGE, NOISE, SNR, G, read_file, replay

TOP = Path(__file__).parents[2]
RECIPE = (TOP / "docker/Dockerfile.openrecon").read_text()
COMMAND = json.loads(re.search("^CMD (.*)", RECIPE, re.MULTILINE)[1])
SERVER = settings_from(parser().parse_args(COMMAND[1:]), INLINE)
DESCRIPTION = describe("PICO")
PARAMETERS = {parameter["id"]: parameter for parameter in DESCRIPTION["parameters"]}
DEFAULTS = {name: str(parameter["default"]) for name, parameter in PARAMETERS.items()}
LABEL = "com.siemens-healthineers.magneticresonance.openrecon.metadata:1.1.0"
STEM = f"OpenRecon_PICO_PicoRecon_V{__version__}"


def fetched(variable):
    if not os.environ.get(variable):
        pytest.skip(f"{variable} is not set")
    return Path(os.environ[variable]).resolve()


def sha256(raw):
    return hashlib.sha256(raw).hexdigest()


def tar_of(files):
    """A value that is text is the target of a link."""
    raw = io.BytesIO()
    with tarfile.open(fileobj=raw, mode="w") as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            if isinstance(content, str):
                member.type, member.linkname, content = tarfile.SYMTYPE, content, b""
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return raw.getvalue()


LAYERS = [tar_of({"a": random.Random(0).randbytes(30_000)}), tar_of({"b": b"second"})]
LAYERS.append(LAYERS[0])


def configuration(architecture="amd64", **container):
    return {
        "architecture": architecture,
        "os": "linux",
        "config": {"Cmd": COMMAND, "Labels": {"site": "Zürich"}} | container,
        "rootfs": {"type": "layers", "diff_ids": [f"sha256:{sha256(raw)}" for raw in LAYERS]},
        "history": [{"created_by": f"step {index}"} for index in range(3)],
    }


def old_layout(images=1, **changes):
    names = [f"{index}/layer.tar" for index in range(3)]
    manifest = [{"Config": "c.json", "RepoTags": ["mine:latest"], "Layers": names}] * images
    return dict(zip(names, [*LAYERS[:2], "../0/layer.tar"], strict=True)) | {
        "c.json": json.dumps(configuration(**changes)).encode(),
        "manifest.json": json.dumps(manifest).encode(),
    }


def oci_layout(compress=bytes):
    blobs = [json.dumps(configuration()).encode(), *map(compress, LAYERS)]
    names = [f"blobs/sha256/{sha256(blob)}" for blob in blobs]
    manifest = [{"Config": names[0], "RepoTags": None, "Layers": names[1:]}]
    index = {"index.json": b"{}", "oci-layout": b"{}"}
    return dict(zip(names, blobs, strict=True), **index) | {
        "manifest.json": json.dumps(manifest).encode()
    }


def without(files, name):
    return {key: content for key, content in files.items() if key != name}


def pack(folder, image, *options):
    (folder / "image.tar").write_bytes(image if isinstance(image, bytes) else tar_of(image))
    return main(["open-recon", str(folder / "image.tar"), "-o", str(folder / "out"), *options])


def packed_image(folder):
    with zipfile.ZipFile(folder / "out" / f"{STEM}.zip") as archive:
        return archive.read(f"{STEM}.tar")


@pytest.fixture
def no_manual(monkeypatch):
    """Drawing it takes most of the time of a small package."""
    monkeypatch.setattr(package, "manual_pdf", lambda _: b"%PDF")


def test_the_package_has_the_names_and_the_compression_that_open_recon_expects(tmp_path, capsys):
    assert pack(tmp_path, old_layout(), "--vendor", "St-Olav") == 0
    stem = f"OpenRecon_St-Olav_PicoRecon_V{__version__}"
    assert {path.name for path in (tmp_path / "out").iterdir()} == {f"{stem}.zip", f"{stem}.json"}
    with zipfile.ZipFile(tmp_path / "out" / f"{stem}.zip") as archive:
        assert archive.namelist() == [f"{stem}.tar", f"{stem}.pdf"]
        # Version 2.0 of the format is Deflate without zip64.
        formats = {(entry.compress_type, entry.extract_version) for entry in archive.infolist()}
        assert formats == {(zipfile.ZIP_DEFLATED, 20)}
        pdf = archive.read(f"{stem}.pdf")
    assert pdf.startswith(b"%PDF") and b"/Author (St-Olav)" in pdf and b"/FontFile2" in pdf
    assert "seem" not in capsys.readouterr().err


@pytest.mark.parametrize(
    "files",
    [
        old_layout(),
        {f"./{name}": content for name, content in old_layout().items()},
        oci_layout(),
        oci_layout(lambda raw: gzip.compress(raw, mtime=0)),
    ],
    ids=["old", "packed again", "oci", "gzip layers"],
)
def test_every_layout_gives_the_old_one_with_only_the_label_added(tmp_path, no_manual, files):
    assert pack(tmp_path, files) == 0
    with tarfile.open(fileobj=io.BytesIO(packed_image(tmp_path)), mode="r:") as archive:
        found = {m.name: archive.extractfile(m).read() for m in archive if m.isfile()}
    (manifest,) = json.loads(found["manifest.json"])
    assert manifest["Config"] == sha256(found[manifest["Config"]]) + ".json"
    assert [found[name] for name in manifest["Layers"]] == LAYERS
    assert all(re.fullmatch("[0-9a-f]{64}/layer.tar", name) for name in manifest["Layers"])
    assert manifest["RepoTags"] == [f"openrecon_pico_picorecon:v{__version__}"]
    top = {f"v{__version__}": manifest["Layers"][-1][:64]}
    assert json.loads(found["repositories"]) == {"openrecon_pico_picorecon": top}
    labelled = json.loads(found[manifest["Config"]])
    label = base64.b64decode(labelled["config"]["Labels"].pop(LABEL), validate=True)
    assert labelled == configuration()
    assert label == (tmp_path / "out" / f"{STEM}.json").read_bytes()
    assert json.loads(label)["parameters"] == DESCRIPTION["parameters"]


@pytest.mark.skipif(not shutil.which("skopeo"), reason="skopeo is not on the path")
def test_skopeo_reads_the_image_and_its_label(tmp_path, no_manual):
    assert pack(tmp_path, old_layout(Labels=None)) == 0
    (tmp_path / "labelled.tar").write_bytes(packed_image(tmp_path))
    command = ["skopeo", "inspect", "docker-archive:labelled.tar"]
    assert list(json.loads(subprocess.check_output(command, cwd=tmp_path))["Labels"]) == [LABEL]


def test_a_large_image_gets_zip64(tmp_path, no_manual, monkeypatch):
    monkeypatch.setattr(zipfile, "ZIP64_LIMIT", sum(map(len, LAYERS)))
    assert pack(tmp_path, old_layout()) == 0
    with zipfile.ZipFile(tmp_path / "out" / f"{STEM}.zip") as archive:
        assert archive.infolist()[0].extract_version == 45 and archive.testzip() is None


BAD_IMAGES = {
    "compressed with gzip": gzip.compress(tar_of(old_layout())),
    "not a tar archive": b"",
    "cut short": tar_of(old_layout())[:20_000],
    "not from docker save": {"bin/sh": b"from docker export"},
    "skopeo copy": without(oci_layout(), "manifest.json"),
    "holds 2 images": old_layout(images=2),
    "runs as '10001'": old_layout(User="10001"),
    "runs as 'pico:root'": old_layout(User="pico:root"),
    "linux/arm64": old_layout(architecture="arm64"),
    "CUDA 12.1": old_layout(Env=["CUDA_VERSION=12.1.0"]),
    "compressed with zstd": oci_layout(lambda raw: b"\x28\xb5\x2f\xfd" + raw),
    "damaged or cut": oci_layout(lambda raw: gzip.compress(raw)[:-9]),
    "lacks '1/layer.tar'": without(old_layout(), "1/layer.tar"),
    "lacks '2/layer.tar'": old_layout() | {"2/layer.tar": "layer.tar"},
    "is damaged; save it again": old_layout() | {"1/layer.tar": LAYERS[0]},
    "Invalid JSON": old_layout() | {"manifest.json": b"["},
    "config.Labels": old_layout(Labels=["a"]),
}


@pytest.mark.parametrize("cause", BAD_IMAGES)
def test_a_bad_image_is_refused_with_the_cause_and_leaves_no_file(tmp_path, capsys, cause):
    assert pack(tmp_path, BAD_IMAGES[cause]) == 2
    assert cause in capsys.readouterr().err and not list(tmp_path.glob("out/*"))


@pytest.mark.parametrize("vendor", ["../up", "a_b", "$x$", "Zürich", "", "a\n", "a-", "a" * 41])
def test_a_vendor_that_cannot_name_a_file_and_a_tag_is_refused(tmp_path, capsys, vendor):
    assert pack(tmp_path, old_layout(), "--vendor", vendor) == 2
    assert "--vendor takes" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("container", "warning"),
    [
        ({"User": "0:0", "Env": ["CUDA_VERSION=11.8.0"]}, None),
        ({"User": "root", "Entrypoint": COMMAND[:1], "Cmd": COMMAND[1:]}, None),
        ({"Cmd": ["/start.sh"]}, "does not seem to start"),
        ({"Cmd": COMMAND[:-2]}, "--preset scanner"),
        ({"Cmd": [*COMMAND, "--port", "9020"]}, "another port"),
        ({"Cmd": COMMAND[:3] + COMMAND[5:]}, "--host 0.0.0.0"),
    ],
)
def test_a_doubtful_command_is_packed_with_a_warning(
    tmp_path, capsys, no_manual, container, warning
):
    assert pack(tmp_path, old_layout(**container)) == 0
    *warnings, _progress = capsys.readouterr().err.splitlines()
    assert [warning in line for line in warnings] == ([True] if warning else [])


def test_a_package_is_replaced_only_on_request_and_only_by_a_whole_one(tmp_path, no_manual):
    assert pack(tmp_path, old_layout()) == 0
    first = packed_image(tmp_path)
    assert pack(tmp_path, old_layout(User="0")) == 2
    assert pack(tmp_path, BAD_IMAGES["is damaged; save it again"], "--overwrite") == 2
    assert packed_image(tmp_path) == first and len(list((tmp_path / "out").iterdir())) == 2
    assert pack(tmp_path, old_layout(User="0"), "--overwrite") == 0
    assert packed_image(tmp_path) != first


def test_the_manual_names_every_parameter_on_its_pages_and_takes_text_as_text(monkeypatch):
    texts = []
    monkeypatch.setattr(manual.PdfPages, "savefig", lambda _, page: texts.extend(page.texts))
    manual.manual_pdf(describe(r"$\unknown$"))
    whole = " ".join(text.get_text() for text in texts)
    assert all(f"({name})" in whole for name in PARAMETERS) and "not run it on a scanner" in whole
    assert all(0.05 < text.get_position()[1] < 0.95 for text in texts)
    assert r"$\unknown$" in whole and not any(text.get_parse_math() for text in texts)


def test_the_recipe_serves_the_scanner_as_root_where_the_description_says():
    arguments = parser().parse_args(COMMAND[1:])
    assert arguments.standalone and arguments.host == "0.0.0.0"
    assert arguments.port == DESCRIPTION["reconstruction"]["port"] == 9002
    assert SERVER.output.format == "scanner"
    assert re.findall("^USER (.*)", RECIPE, re.MULTILINE) == ["root"] and "/cu118" in RECIPE


def test_the_description_keeps_the_rules_of_the_schema_and_of_the_builder():
    assert re.fullmatch(r"\d+\.\d+\.\d+(-[0-9A-Za-z.-]+)?", DESCRIPTION["general"]["version"])
    assert len(DESCRIPTION["general"]["regulatory_information"]) == 11
    assert len(PARAMETERS) == len(DESCRIPTION["parameters"]) <= 14
    assert PARAMETERS["config"]["type"] == "choice"
    for name, parameter in PARAMETERS.items():
        assert re.fullmatch("[A-Za-z0-9]+", name) and parameter["label"]["en"]
        own = set(parameter) - {"id", "type", "label", "information", "default"}
        if parameter["type"] == "choice":
            values = [value["id"] for value in parameter["values"]]
            assert own == {"values"} and parameter["default"] in values
            assert len(set(values)) == len(values) and all(isinstance(v, str) for v in values)
        else:
            numbers = [parameter[key] for key in ("minimum", "default", "maximum")]
            assert parameter["type"] == "int" and own == {"minimum", "maximum"}
            assert numbers == sorted(numbers) and {type(number) for number in numbers} == {int}


def test_the_description_is_valid_against_the_published_schema():
    schema = json.loads(fetched("PICO_OPEN_RECON_SCHEMA").read_text())
    import jsonschema

    jsonschema.validate(DESCRIPTION, schema)


def received(**changes):
    """The settings of a scan, for which the console sends every parameter as a string."""
    text = json.dumps({"version": "1.1.0", "parameters": DEFAULTS | changes}).encode() + b"\0"
    settings, warnings = peer_settings(SERVER, b"openrecon", None, [text])
    assert not warnings
    return settings


def test_the_defaults_change_neither_a_preset_nor_an_automatic_choice():
    assert received() == SERVER and SERVER.recon.lambda_ is None
    offered = [value["id"] for value in PARAMETERS["config"]["values"]]
    assert {*offered, "default"} == set(presets())
    for name in offered:
        assert received(config=name) == with_preset(SERVER, name)


@pytest.mark.parametrize(("key", "name"), list(zip(OFFERED, list(PARAMETERS)[1:], strict=True)))
def test_every_value_reaches_its_setting_and_no_other(key, name):
    parameter = PARAMETERS[name]
    if parameter["type"] == "choice":
        texts = [value["id"] for value in parameter["values"][1:]]
    else:
        assert parameter["minimum"] == parameter["default"]
        texts = ["1", str(parameter["maximum"])]
    assert len(texts) >= 2
    start = with_preset(SERVER, "paper_tv").flat()
    for text in texts:
        value = json.loads(text) if re.fullmatch(r"[\d.]+|true|false", text) else text
        expected = None if (key, text) == ("recon.lambda", "auto") else value
        assert received(config="paper_tv", **{name: text}).flat() == start | {key: expected}


def test_zero_keeps_the_preset_only_where_it_is_no_value_and_only_under_open_recons_names():
    assert received(config="paper_spiral", reconlambda="0").recon.lambda_ == 0
    assert received(config="fast", coilsvirtual=0).coils.virtual == 12
    for wrong in ({"coils.virtual": "0"}, {"coilsvirtual": "-1"}, {"recon.lamda": "preset"}):
        with pytest.raises(InputError):
            received(**wrong)


def test_the_docs_list_every_parameter():
    page = (TOP / "docs/reference.md").read_text("utf-8")
    assert all(f"`{name}`" in page for name in [*PARAMETERS, *OFFERED])


def test_the_reference_client_gets_four_true_series_with_the_descriptions_parameters(tmp_path):
    client = fetched("PICO_MRD_CLIENT")
    scan = cartesian().with_noise(COVARIANCE)
    raw = scan.write(tmp_path / "raw.h5")
    changed = {"config": "fast", "reconlambda": "0.01", "coilsvirtual": "4"}
    with serving("--standalone", "--preset", "scanner") as server:
        for index, changes in enumerate(({}, changed)):
            # The client sends NAME.json, and removes `config` from it if it sees the option -c.
            (tmp_path / "openrecon.json").write_text(json.dumps({"parameters": DEFAULTS | changes}))
            output = tmp_path / f"{index}.h5"
            command = [sys.executable, client, raw, "--config=openrecon", "-G", "dataset"]
            command += ["-a", "127.0.0.1", "-p", str(server.port), "-o", output]
            subprocess.run(command, cwd=tmp_path, check=True, timeout=120)
            reply, settings = read_file(output), received(**changes)
            assert json.loads(reply.meta()["PICO_Settings"]) == settings.flat()
            floats = replay(scan, settings.flat() | {"output.format": "float"})
            for series in (IMAGE, G, SNR, NOISE):
                slope = float(reply.meta(series)["RescaleSlope"])
                assert reply[series].dtype == np.uint16 and reply[series].max() <= 4095
                np.testing.assert_allclose(reply[series] * slope, floats[series], atol=slope)
