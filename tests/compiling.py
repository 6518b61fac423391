"""Most of the tests' time would go into optimising programs that run once, on a few rows."""

import jaxlib.version
from jax._src import compiler

# The package's loops over sweeps, steps and particles. They are compiled as they are for a user.
_LOOPS = {"_advance", "_burn_in", "_for_each", "_gains", "_log_likelihoods", "_pilot", "_restart", "_run", "_run_turns"}
_LOOPS |= {"_simulate", "_simulate_blocks", "_together", "run", "run_turn", "weigh"}
_usual = compiler.compile_or_get_cached


def _without_optimising(backend, computation, devices, options, *others, **keywords):
    if computation.operation.attributes["sym_name"].value.partition("_")[2] not in _LOOPS:
        options = type(options).ParseFromString(options.SerializeAsString())
        options.executable_build_options.debug_options.xla_backend_optimization_level = 0
        options.env_option_overrides = [("xla_cpu_use_fusion_emitters", False)]
    return _usual(backend, computation, devices, options, *others, **keywords)


def skip_optimising():
    """For the rest of the process. It reaches into JAX, and so keeps to the release that it was tried on."""
    if jaxlib.version.__version__ == "0.10.2":
        compiler.compile_or_get_cached = _without_optimising
