"""Fixtures for what a checkout may lack, and the settings of property tests."""

import os
import shutil
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# Tests run side by side, so a thread pool in each would only fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# A first example may wait for numba to compile, so nothing here depends on time.
settings.register_profile(
    "coflow", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("coflow")


def _missing(reason):
    if os.environ.get("CI", "").lower() == "true":
        pytest.fail(f"{reason}, and CI skips nothing", pytrace=False)
    pytest.skip(reason)


@pytest.fixture(scope="session")
def shared():
    """The folder beside the checkout that holds public traces and reference results."""
    path = Path(__file__).resolve().parents[2] / "shared"
    if not path.is_dir():
        _missing(f"{path} is absent")
    return path


@pytest.fixture(scope="session")
def program():
    """Call it with the name of a system program to get its path."""

    def find(name):
        search = os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin", "/sbin"])
        return shutil.which(name, path=search) or _missing(f"{name} is not installed")

    return find
