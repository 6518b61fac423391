"""Most of the tests' time would go into optimising programs that run for a moment."""

import jaxlib.version
from jax._src import compiler

# The package's loops over sweeps, steps and particles, which would run ten times slower with no optimisation.
_LOOPS = {"_burn_in", "_for_each", "_gains", "_log_likelihoods", "_pilot", "_restart", "_run", "_repeat_blocks"}
_LOOPS |= {"_simulate", "_simulate_blocks", "_draw", "advance", "run", "score_blocks", "weigh"}
_LOOPS |= {"simulate_block", "_walk", "_read"}
_QUICKER = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_llvm_disable_expensive_passes": True,
}
# The older generator's code for this test's program crashes, on a HiddenMarkov. No user's outer jit gets it.
_FRAGILE = "answers"
_usual = compiler.compile_or_get_cached


def _compile(backend, computation, devices, options, *others, **keywords):
    name = computation.operation.attributes["sym_name"].value.partition("_")[2]
    options = type(options).ParseFromString(options.SerializeAsString())
    options.executable_build_options.debug_options.xla_backend_optimization_level = int(name in _LOOPS)
    options.env_option_overrides = [] if name == _FRAGILE else list(_QUICKER.items())
    return _usual(backend, computation, devices, options, *others, **keywords)


def optimise_less():
    """For the rest of the process. It reaches into JAX, and so keeps to the release that it was tried on."""
    if jaxlib.version.__version__ == "0.10.2":
        compiler.compile_or_get_cached = _compile
