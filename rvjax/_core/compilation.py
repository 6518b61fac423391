"""A `jit` for programs that take longer to compile than to run."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jaxlib.version

from rvjax._core import hardware
from rvjax._core.doors import is_transforming

# This release still has its older CPU code generator, which takes half the time. Later ones refuse the option.
_HAS_OLDER_GENERATOR = jaxlib.version.__version__ == "0.10.2"


class QuickJit:
    def __init__(self, function: Callable[..., Any], static_argnums: int | tuple[int, ...] = ()) -> None:
        jit = functools.partial(jax.jit, function, static_argnums=static_argnums)
        self._usual, self._quick = jit(), jit(compiler_options={"xla_cpu_use_fusion_emitters": False})

    def _choose(self) -> Any:
        # Only an outermost jit may have options.
        is_quick = _HAS_OLDER_GENERATOR and not (hardware.on_accelerator() or is_transforming())
        return self._quick if is_quick else self._usual

    def __call__(self, *arguments: Any) -> Any:
        return self._choose()(*arguments)

    def compile(self, *arguments: Any) -> None:
        """Ahead of time, for what it caches."""
        self._choose().lower(*arguments).compile()
