"""Settings for the whole test run, doctests included."""

import os

import jax
import pytest
from hypothesis import HealthCheck, settings

# Tests ask for one, two or four devices by name; defaults use however many there are.
jax.config.update("jax_num_cpu_devices", int(os.environ.get("RVJAX_TEST_DEVICES", "1")))
os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile(
    "quick", max_examples=25, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def strict():
    """No implicit rank promotion, as some users insist."""
    with jax.numpy_rank_promotion("raise"):
        yield
