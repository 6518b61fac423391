"""Finds the simulated likelihoods inside a user's log-density, and what their errors do to it at each draw.

While it is watched, each likelihood adds its shifts to its value, times coefficients that are zero. The density's
gradient in those coefficients then has the shifts, however the value was scaled, mapped or looped over on the way.
"""

import contextlib
import contextvars
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from rvjax._core.pytree import Array, float_dtype
from rvjax._core.user_code import check_on_draws
from rvjax._pooling.forms import NUM_SHIFTS, Form


class Effects(NamedTuple):
    """On the log-density at one draw. The last three have an entry for each call of a likelihood."""

    shifts: Array
    weight: Array  # of its value in the density
    outside: Array  # that weight, if theta is outside the region
    troubled: Array  # that weight, if the likelihood has a warning


@dataclasses.dataclass
class _Watch:
    coefficients: Effects | None
    calls: int = 0
    warnings: tuple[str, ...] = ()


_WATCH: contextvars.ContextVar[_Watch | None] = contextvars.ContextVar("watch", default=None)
_NUMBERS = itertools.count(1)


def added_by_watch(form: Form, theta: jax.Array, is_troubled: Array, warnings: tuple[str, ...]) -> jax.Array | float:
    """What a likelihood adds to its value: always zero."""
    _retracing()
    if (watch := _WATCH.get()) is None:
        return 0.0
    place, zero = watch.calls, watch.coefficients
    watch.calls += 1
    watch.warnings += warnings
    if zero is None:
        return 0.0
    shifts, is_outside = form.inspect(jax.lax.stop_gradient(theta))
    flagged = jnp.where(is_outside, zero.outside[place], 0) + is_troubled * zero.troubled[place]
    return zero.shifts @ shifts + zero.weight[place] + flagged


@functools.cache
def _retracing() -> Callable[[int], Any]:
    """A context in which the user's jitted functions are traced afresh, so that their likelihoods are called.

    Making it empties JAX's caches, so that waits until some likelihood is called.
    """
    return jax.make_user_context(0) if hasattr(jax, "make_user_context") else lambda _: jax.disable_jit()


@contextlib.contextmanager
def _watching(coefficients: Effects | None) -> Iterator[_Watch]:
    token = _WATCH.set(watch := _Watch(coefficients))
    try:
        with _retracing()(next(_NUMBERS)):
            yield watch
    finally:
        _WATCH.reset(token)


def find_likelihoods(
    log_density: Callable[[Any], Any], draw: Any, gradient: Callable[..., Any]
) -> tuple[Callable[[Any], Effects], tuple[str, ...]] | None:
    """A function from one draw to its `Effects`, and the likelihoods' own warnings. None if there are none."""
    if not _retracing.cache_info().currsize:  # no likelihood was ever called, so no density needs tracing
        return None
    with _watching(None) as found:
        check_on_draws("The log-density()", log_density, draw, 0)
    if not found.calls:
        return None

    def watched(coefficients: Effects, point: Any) -> jax.Array:
        with _watching(coefficients):
            return log_density(point)

    zero = Effects(*(jnp.zeros(size, float_dtype()) for size in (NUM_SHIFTS, *[found.calls] * 3)))
    return functools.partial(gradient(watched), zero), tuple(dict.fromkeys(found.warnings))
