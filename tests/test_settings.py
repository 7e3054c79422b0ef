"""Settings from YAML, properties and text."""

import re

import pytest

from pico_recon import InputError
from pico_recon.settings import Settings
from pico_recon.settings_files import presets, with_preset, with_properties, with_yaml

YAML = (
    'recon:\n  method: TV\n  lambda: 1e-3\noutput:\n  complex: "False"\nnoise_map.smoothing: off\n'
)
MEANT = Settings().updated(
    {"recon": {"method": "tv", "lambda": 0.001}, "noise_map.smoothing": "off"}
)


@pytest.mark.parametrize(
    "raw",
    [
        YAML.encode(),
        ("# “site” 設定\n" + YAML).encode("cp932"),
        YAML.encode("utf-8-sig"),
        YAML.encode("utf-16"),
        YAML.encode("utf-16-be"),
        YAML.replace("\n", "\r\n").encode(),
        YAML.replace("  ", "\t").encode(),
    ],
)
def test_yaml_as_editors_save_it(raw):
    assert with_yaml(Settings(), raw, "site.yaml") == MEANT


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seed: 1\nrecon:\n  lamda: 1", "line 3: unknown setting 'recon.lamda'"),
        ("lambda: 1", "the nearest is recon.lambda"),
        ("noise_map:\n  target_error: 2", "must be a number from 0.0001 to 0.5"),
        ("recon.lambda: .nan", "must be a number"),
        ("noise_map.samples: 2.5", "whole number"),
        ("seed: 1\nseed: 2", "line 2: seed is set twice"),
        ("seed: [1", "line 1"),
        ("recon: tv", "line 1: expected `key: value`"),
    ],
)
def test_a_fault_is_named_with_its_line(text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        with_yaml(Settings(), text.encode(), "site.yaml")


def test_properties_in_both_forms_override_the_preset():
    xml = b"""<configuration><property name="recon.lambda" value="1e-3"/>
        <property><name>noise_map.smoothing</name><value>off</value></property>
        <property name="noise_map.target_error" value="0.01"/>
        <property name="preset" value="tv"/></configuration>"""
    assert with_properties(Settings(), xml) == MEANT


def test_every_preset_but_the_default_changes_something():
    for name in presets():
        assert (with_preset(Settings(), name) == Settings()) == (name == "default")


@pytest.mark.parametrize(
    ("key", "allowed"),
    [
        ("recon.method", "one of sense, tv, wavelet, grappa, rss, or the name of an installed"),
        ("fit.times", "times in ms, one for each contrast"),
        ("device", "auto, cpu, cuda or cuda:N"),
        ("coils.support", "one of signal, object"),
        ("coils.reuse", "true or false"),
    ],
)
def test_a_wrong_value_is_told_the_allowed_ones(key, allowed):
    with pytest.raises(InputError, match=f"{key} must be {allowed}"):
        Settings().updated({key: "wrong"})
