"""Less time in the compiler: a `jit` for programs that take longer to compile than to run, and the disk cache."""

import functools
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib.version
from jax.experimental.compilation_cache import compilation_cache

from rvjax._core import hardware
from rvjax._core.doors import is_transforming

# This release still has its older CPU code generator, which takes half the time. Later ones refuse the option.
_HAS_OLDER_GENERATOR = jaxlib.version.__version__ == "0.10.2"
_QUICK = {"xla_cpu_use_fusion_emitters": False}
# Unoptimised code compiles in half that time again, and runs up to ten times slower.
_QUICKEST = _QUICK | {"xla_backend_optimization_level": 0}
_FEW_NUMBERS = 2**14


def use_disk_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keeps every compiled program on disk, so that later processes need not compile it again. Returns the folder.

    It sets JAX's own cache, for this whole process. Functions are still traced in each process, so one that you have
    edited is never served by an old program.

    Args:
        folder: By default JAX's, if one is set, or else `rvjax` in your cache folder, such as `~/.cache`. JAX runs
            what it finds there, so no one whom you distrust may be able to write to it.
    """
    usual = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rvjax"
    path = Path(folder or jax.config.values["jax_compilation_cache_dir"] or usual).expanduser().resolve()
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)  # by default it skips all under a second
    compilation_cache.reset_cache()  # JAX decides at its first compilation whether there is one
    return path


def are_few(*arguments: Any) -> bool:
    """Whether a few passes over them take no time, even in unoptimised code."""
    return sum(math.prod(getattr(leaf, "shape", ())) for leaf in jax.tree.leaves(arguments)) <= _FEW_NUMBERS


class QuickJit:
    """`is_trivial(*arguments)` says when a call does so little work that it needs no optimising at all."""

    def __init__(
        self,
        function: Callable[..., Any],
        static_argnums: int | tuple[int, ...] = (),
        is_trivial: Callable[..., bool] = lambda *_: False,
    ) -> None:
        jit = functools.partial(jax.jit, function, static_argnums=static_argnums)
        self.usual, self._quick, self._quickest = jit(), jit(compiler_options=_QUICK), jit(compiler_options=_QUICKEST)
        self._is_trivial = is_trivial
        self.__name__ = function.__name__

    def _choose(self, arguments: tuple[Any, ...]) -> Any:
        # Only an outermost jit may have options.
        if not _HAS_OLDER_GENERATOR or hardware.on_accelerator() or is_transforming():
            return self.usual
        return self._quickest if self._is_trivial(*arguments) else self._quick

    def __call__(self, *arguments: Any) -> Any:
        return self._choose(arguments)(*arguments)

    def lower(self, *arguments: Any) -> Any:
        return self._choose(arguments).lower(*arguments)


class ByLength:
    """A loop of simulations, whose first argument is static. Only a brief run can afford it as a `QuickJit`."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._quick = QuickJit(function, static_argnums=0)

    def __call__(self, is_brief: bool) -> Any:
        return self._quick if is_brief else self._quick.usual
