"""Simulations that run on, and measure the slope of a Gibbs random field's log-likelihood along a direction."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.compilation import QuickJit
from rvjax._core.pytree import Array, float_dtype, full_precision
from rvjax._planning import sizes
from rvjax.models._base import Description
from rvjax.models._gibbs import GibbsModel


class Walk(NamedTuple):
    """A block of replicas. The arrays have a row for each."""

    key: Array
    source: GibbsModel
    thetas: np.ndarray
    directions: np.ndarray

    def start(self) -> Any:
        return jax.device_get(_start(*self._arguments()[:3]))

    def advance(self, state: Any, done: int, count: int, stride: int) -> tuple[Any, np.ndarray]:
        """After `done` sweeps, `count` more strides. With the state come each replica's mean and variance."""
        state, moments = jax.device_get(_advance(*self._arguments(), state, np.array([done, count, stride], np.int32)))
        if not np.isfinite(moments).all():
            raise ValueError(
                f"Simulating at theta = {self.thetas[np.isfinite(moments).all(0).argmin()]} gave NaN or infinite "
                f"statistics. The model must be defined on the straight way from the reference to the posterior."
            )
        return state, moments.astype(float)

    def _arguments(self) -> tuple[Any, ...]:
        return self.key, self.source, self.thetas.astype(float_dtype()), self.directions.astype(float_dtype())


def signed_sources(model: GibbsModel) -> list[tuple[int, GibbsModel]]:
    """The log-likelihood's slope is the sum of what their walks measure, with these signs."""
    return [(sign, jax.device_put(x.for_simulation())) for sign, x in zip((-1, 1), model.sources(), strict=False)]


def block_width(facts: Description) -> int:
    """Costly simulations get few replicas, since each must burn in."""
    return int(np.clip(2 ** int(math.log2(max(facts.batch_size, 1))), 8, 32 if sizes.is_costly(facts) else 128))


@QuickJit
def _start(key: jax.Array, model: GibbsModel, thetas: jax.Array) -> Any:
    return model.simulator(key, thetas).start(jnp.zeros(len(thetas), jnp.int32))


@jax.jit
@full_precision
def _advance(
    key: jax.Array, model: GibbsModel, thetas: jax.Array, directions: jax.Array, state: Any, span: jax.Array
) -> tuple[Any, jax.Array]:
    simulator, observed, (done, count, stride) = model.simulator(key, thetas), model.data_statistics(thetas), span

    def record(number: jax.Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        state, first, total, squares = carry
        state = simulator.advance(state, done + number * stride, stride)
        value = ((simulator.statistics(state) - observed) * directions).sum(1)
        first = jnp.where(number == 0, value, first)  # sums about the first value keep their digits
        return state, first, total + (value - first), squares + (value - first) ** 2

    zeros = jnp.zeros(len(thetas), thetas.dtype)
    state, first, total, squares = jax.lax.fori_loop(np.int32(0), count, record, (state, zeros, zeros, zeros))
    shift = total / count.astype(thetas.dtype)
    return state, jnp.stack([first + shift, squares / count.astype(thetas.dtype) - shift**2])
