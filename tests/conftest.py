import logging
import shutil
import signal
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def shared():
    """Recordings and other people's scans, which cannot be part of the project."""
    folder = Path(__file__).parents[2] / "shared"
    if not (folder / "streams").is_dir():
        pytest.skip("../shared is absent")
    return folder


@pytest.fixture(autouse=True)
def _forget_log_handlers():
    yield
    logging.getLogger("pico_recon").handlers.clear()


def pytest_configure():
    # A shell ignores Ctrl-C for a job in the background, and so would the commands under test.
    signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("no CUDA device")
    if item.get_closest_marker("gadgetron") and not shutil.which("gadgetron"):
        pytest.skip("gadgetron is not on the path")
