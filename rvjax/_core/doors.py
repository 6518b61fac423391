"""Between a caller and every public function: JAX's errors about tracers become ones that say what to do."""

import functools
import inspect
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core

from rvjax._core.user_code import NEEDS_A_VALUE, not_in_jax

CALL_OUTSIDE = (
    "Call it outside them. Return what it needs from the transformed function, and take one result from a batch with "
    "jax.tree.map(lambda x: x[0], batch)."
)
BUILD_OUTSIDE = (
    "Do this outside them, and pass the model in as an argument. For vmap, stack models of one shape with "
    "jax.tree.map(lambda *x: jax.numpy.stack(x), *models)."
)
_TRACER_ERRORS = (*NEEDS_A_VALUE, jax.errors.UnexpectedTracerError)
_trace_state = getattr(jax.extend.core, "get_opaque_trace_state", None) or jax.core.get_opaque_trace_state


def is_transforming() -> bool:
    """Whether any `jit`, `vmap` or `grad` encloses this call. If none does, nothing can hold a live tracer."""
    with jax.core.eval_context():
        outermost = _trace_state()
    return bool(_trace_state() != outermost)


def closed_over(function: Callable[..., Any], *shapes: Any) -> list[Any]:
    """The tracers that it holds, which no argument shows."""
    if not is_transforming():
        return []
    constants = jax.make_jaxpr(lambda *arguments: function(*arguments))(*shapes).consts
    return [constant for constant in constants if isinstance(constant, jax.core.Tracer)]


def guard(module_name: str, advice: str = CALL_OUTSIDE, methods: tuple[str, ...] | None = None) -> None:
    """Puts a door on each function and class in a public module's `__all__`.

    A class gets one on its constructor and on `methods`, which by default are all its public ones.
    """
    module = sys.modules[module_name]
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.isfunction(value):
            setattr(module, name, guarded := _door(name, value, advice))
            guarded.__module__ = module_name  # where pickle will find it
        elif inspect.isclass(value):
            public = [member for member in dir(value) if not member.startswith("_")] if methods is None else methods
            for member in ("__init__", *public):
                _guard_method(value, member, advice)


def _guard_method(owner: type, member: str, advice: str) -> None:
    method = inspect.getattr_static(owner, member, None)
    if inspect.isfunction(method):
        name = owner.__name__ if member == "__init__" else f"{owner.__name__}.{member}"
        setattr(owner, member, _door(name, getattr(method, "behind_door", method), advice))


def _door(name: str, function: Callable[..., Any], advice: str) -> Callable[..., Any]:
    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        try:
            return function(*arguments, **options)
        except _TRACER_ERRORS as error:
            raise TypeError(_explain(name, error, advice)) from error
        except (TypeError, ValueError) as error:
            cause = error.__context__
            if isinstance(cause, _TRACER_ERRORS) and str(cause) in str(error):  # a reader has only passed it on
                raise TypeError(_explain(name, cause, advice)) from cause
            raise

    vars(call)["behind_door"] = function
    return call


def _explain(name: str, error: Exception, advice: str) -> str:
    if is_transforming():
        return f"{name} reads values on the host, and under jit, vmap or grad it cannot read these. {advice}"
    if isinstance(error, jax.errors.UnexpectedTracerError):
        return (
            f"{name} was given something that holds a value from inside a jit, vmap or grad that has ended. Return "
            f"arrays from the transformed function, and build models and functions from them outside it."
        )
    return not_in_jax(f"A function that was given to {name}", error)
