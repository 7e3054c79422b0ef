"""`pico-recon serve --standalone`, with clients like Siemens FIRE."""

import copy
import json
import struct

import numpy as np
import pytest
from ismrmrd import xsd

from pico_recon.settings import SECTIONS
from pico_recon.simulate.epi import epi_scan
from pico_recon.simulate.scans import RawScan
from support import field_maps
from support.cases import COVARIANCE, cartesian
from support.dense import scaled_error
from support.peers import as_fire_sends, config_name, serving, text_message
from support.replay import IMAGE, NOISE, assert_same_maps, replay

SCAN = cartesian().with_noise(COVARIANCE)


@pytest.fixture(scope="module")
def server():
    with serving("--standalone") as running:
        yield running


def used(reply):
    return json.loads(reply.meta()["PICO_Settings"])


def test_it_whitens_by_itself_and_logs_as_text(server):
    reply = server.ask(as_fire_sends(SCAN))
    assert_same_maps(reply, replay(SCAN), 1e-5)
    assert reply.meta()["PICO_NoiseSource"] == "scan"
    assert reply.texts[0].startswith("INFO     slice 0") and reply.texts[0].endswith("\0")


def test_a_name_chooses_a_preset_and_parameters_override_it(server):
    parameters = {"recon.lambda": "0.5", "coilsvirtual": "4", "sendoriginal": "True"}
    reply = server.ask(as_fire_sends(SCAN, "fast.xml", **parameters))
    keys = ("noise_map.target_error", "recon.lambda", "coils.virtual")
    assert [used(reply)[key] for key in keys] == [0.03, 0.5, 4]
    assert reply.texts[0].startswith("WARNING  a parameter is ignored")
    assert server.ask(as_fire_sends(SCAN, "openrecon", config="scanner"))[NOISE].dtype == np.uint16


def test_a_peer_stays_within_the_servers_limits(server):
    parameters = {"noise_map.time_budget": "none", "recon.max_iterations": 9999, "device": "cuda:7"}
    reply = server.ask(as_fire_sends(SCAN, **parameters))
    assert [used(reply)[key] for key in parameters] == [300, 2000, "auto"]
    assert sum(text.startswith("WARNING") for text in reply.texts) == 3


def test_a_peer_cannot_name_a_file(server, tmp_path):
    (tmp_path / "own.yaml").write_text("seed: 5")
    for name in (str(tmp_path / "own.yaml"), str(tmp_path / "own"), "../presets/fast"):
        for raw in (as_fire_sends(SCAN, name), as_fire_sends(SCAN, config=name)):
            reply = server.ask(raw)
            assert used(reply)["seed"] == 0 and used(reply)["coils.virtual"] is None
            assert reply.texts[0].startswith("WARNING  the server's default settings are used")
        reply = server.ask(as_fire_sends(SCAN, preset=name))
        assert reply.order == [5] and reply.texts[0].startswith("ERROR    unknown preset")


@pytest.mark.parametrize(
    ("custom", "virtual", "warned"), [("fast", 12, False), ("", None, False), ("other", None, True)]
)
def test_customconfig_overrides_config(server, custom, virtual, warned):
    reply = server.ask(as_fire_sends(SCAN, "simplefft", config="accurate", customconfig=custom))
    assert used(reply)["coils.virtual"] == virtual
    assert (used(reply)["noise_map.target_error"] == 0.003) == (custom == "")
    assert reply.texts[0].startswith("WARNING") == warned


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (b'{"parameters": {"recon.lamda": 1}}', "nearest is recon.lambda"),
        (b'{"parameters": {"recon": {"lambda": "much"}}}', "recon.lambda must be"),
        (b'{"parameters": ', "not JSON"),
    ],
)
def test_bad_parameters_come_back_as_text_and_never_as_error(server, text, cause):
    reply = server.ask(config_name("default") + text_message(5, text) + SCAN.stream())
    assert reply.order == [5] and cause in reply.texts[0]


def test_noise_from_an_earlier_connection_serves_only_the_scan_that_names_it(server):
    def measurement(acquisitions, name, dependency=None):
        header = copy.deepcopy(SCAN.header)
        header.measurementInformation.measurementID = name
        if dependency:
            header.measurementInformation.measurementDependency = [
                xsd.measurementDependencyType(dependencyType="Noise", measurementID=dependency)
            ]
        return RawScan(header, acquisitions)

    noise, data = SCAN.acquisitions[:32], SCAN.acquisitions[32:]
    first = as_fire_sends(measurement(noise, "1_7_7_20"), "default_measurement_dependencies.xml")
    assert server.ask(first).order == []
    for dependency in ("20", "1_7_7_20"):
        reply = server.ask(as_fire_sends(measurement(data, "1_7_7_21", dependency)))
        assert_same_maps(reply, replay(SCAN), 1e-5)
    with_a_little_noise = measurement(noise[:1] + data, "1_7_7_22", "20")
    assert_same_maps(server.ask(as_fire_sends(with_a_little_noise)), replay(SCAN), 1e-5)
    other_patient = server.ask(as_fire_sends(measurement(data, "1_8_8_21", "20")))
    assert other_patient.meta()["PICO_NoiseSource"] == "estimated"
    assert not any("1_7_7" in line for line in server.log)


def test_a_connection_without_data_is_closed_in_silence(server):
    chain = b"<configuration><gadget><property name='a' value='b'/></gadget></configuration>"
    raw = text_message(2, chain) + text_message(3, SCAN.xml) + struct.pack("<H", 4)
    assert server.ask(raw).order == []


@pytest.mark.parametrize("section", SECTIONS)
def test_a_misspelt_key_is_treated_alike_in_every_section(server, section):
    for key in (f"{section}.wrong", f"{section}_wrong"):
        reply = server.ask(as_fire_sends(SCAN, **{key: 1}))
        assert reply.order == [5] and reply.texts[0].startswith("ERROR    unknown setting")
    reply = server.ask(as_fire_sends(SCAN, **{f"{section.replace('_', '')}wrong": 1}))
    assert len(reply.images) == 4 and reply.texts[0].startswith("WARNING  a parameter is ignored")


def test_a_marked_dual_echo_scan_corrects_later_scans_of_its_study_only(server):
    def ask(scan, measurement, **parameters):
        scan = scan.with_noise(field_maps.NOISE)
        scan.header.measurementInformation.measurementID = measurement
        return server.ask(as_fire_sends(scan, **parameters))

    def is_corrected(measurement):
        reply = ask(epi_scan(field_maps.IMAGES, field_map=field_maps.FIELD), measurement)
        return scaled_error(reply[IMAGE], field_maps.TRUTH) < 0.1

    keep = {"field_map.keep": "true"}
    ask(field_maps.two_echoes(), "1_2_3_4")
    assert not is_corrected("1_2_3_5")
    ask(field_maps.two_echoes(), "1_2_3_6", **keep)
    assert is_corrected("1_2_3_7") and not is_corrected("1_9_9_8")
    assert "no field map is kept" in ask(epi_scan(field_maps.IMAGES), "1_2_3_9", **keep).texts[-1]
    assert not is_corrected("1_2_3_10")
