"""Settings for the whole test run, doctests included."""

import gc
import os
import shutil
import signal
import tempfile
from pathlib import Path

import jax
import pytest
from compiling import optimise_less
from hypothesis import HealthCheck, settings

from rvjax._core.settings import enable_x64

# Tests ask for one, two or four devices by name; defaults use however many there are.
jax.config.update("jax_num_cpu_devices", int(os.environ.get("RVJAX_TEST_DEVICES", "1")))
os.environ.setdefault("MPLBACKEND", "Agg")
jax.config.update("jax_include_full_tracebacks_in_locations", False)  # they slow the lowering of every program
signal.signal(signal.SIGINT, signal.default_int_handler)  # tests press Ctrl-C, which a shell's background job ignores

settings.register_profile(
    "quick", max_examples=25, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")
gc.set_threshold(100_000, 50, 100)  # JAX's caches grow to millions of objects, which each full collection would visit


def pytest_addoption(parser):
    parser.addoption("--optimise", action="store_true", help="compile every program as it is compiled for a user")


def pytest_configure(config):
    """The workers of one run share compiled programs, since many tests use the same few models."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        os.environ["JAX_COMPILATION_CACHE_DIR"] = cache = tempfile.mkdtemp()
        config.add_cleanup(lambda: shutil.rmtree(cache, ignore_errors=True))
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.05"  # for notebooks and other child processes
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    if not config.getoption("optimise"):
        optimise_less()


@pytest.hookimpl(tryfirst=True)  # before any fixture
def pytest_runtest_setup(item):
    """Some users forbid implicit promotion, so every test that CI runs does, unless it has code that needs it."""
    is_strict = not any(map(item.get_closest_marker, ("promotes", "calibration")))
    jax.config.update("jax_numpy_dtype_promotion", "strict" if is_strict else "standard")
    jax.config.update("jax_numpy_rank_promotion", "raise" if is_strict else "allow")


def pytest_runtest_logfinish():
    """Compiled programs are kept, and a worker with 25,000 of their memory mappings holds about 7 GB.

    One that reaches Linux's limit of 65,530 crashes.
    """
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()
        gc.collect()


def pytest_sessionfinish():
    gc.freeze()  # pytest's last collections would take so long that xdist interrupts its workers


@pytest.fixture
def x64():
    with enable_x64(True):
        yield
