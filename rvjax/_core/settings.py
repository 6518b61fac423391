"""JAX's settings, which its context managers change for one thread only."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.experimental
import numpy as np

from rvjax._core.pytree import float_dtype

# JAX 0.8 moved it out of `experimental`.
enable_x64: Any = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64
# Such as `jax.debug_nans` and `jax.default_device`. Each is a context manager that also holds its present value.
_SETTINGS = [entry for entry in vars(jax).values() if type(entry) is type(jax.debug_nans)]


def under_present_settings(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, for another thread to call under the settings that this one has now."""
    values = [(setting, setting.value) for setting in _SETTINGS]
    x64 = float_dtype() == np.float64
    is_eager = jax.config.jax_disable_jit  # type: ignore[attr-defined]

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        with enable_x64(x64), jax.disable_jit(is_eager), contextlib.ExitStack() as stack:
            for setting, value in values:
                if setting.value != value:
                    stack.enter_context(setting(value))
            return function(*arguments)

    return call
