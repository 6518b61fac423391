"""The mean of a series of draws, with its Monte Carlo error. It runs in NumPy or in JAX."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from rvjax._core.pytree import Array, full_precision, namespace
from rvjax._result import diagnostics

_MAX_IN_NUMPY = 2**20


class Summary(NamedTuple):
    """For each column."""

    mean: Array
    variance: Array
    error: Array  # the variance of the mean
    widening: Array  # the factor that `error` includes for being ill measured
    rhat: Array

    def effective_draws(self) -> Array:
        return ratio(self.variance * self.widening, self.error, np.inf)


def ratio(top: Array | float, bottom: Array, otherwise: float) -> Array:
    """`top / bottom`, or `otherwise` where the bottom is not positive."""
    xp = namespace(top, bottom)
    return xp.where(bottom > 0, top / xp.where(bottom > 0, bottom, 1), otherwise)


def root(variance: Array) -> Array:
    """A square root with a finite gradient at zero."""
    xp = namespace(variance)
    return xp.where(variance == 0, 0, xp.sqrt(xp.where(variance == 0, 1, variance)))


@functools.cache
def on_host(function: Callable[..., Any]) -> Callable[..., Any]:
    """Runs `function(chains, *arrays)` in NumPy while that takes less time than XLA would to compile it."""
    jitted = jax.jit(full_precision(function))

    def run(chains: Array, *arrays: Array) -> Any:
        if chains.size > _MAX_IN_NUMPY:
            return jax.device_get(jitted(chains, *arrays))
        return function(*jax.tree.map(lambda array: np.asarray(array, float), (chains, *arrays)))

    return run


def summarise(chains: Array, weights: Array | None) -> Summary:
    """For a series shaped (chains, draws, columns), and weights (chains, draws, 1) with mean one."""
    mean = (chains if weights is None else chains * weights).mean((0, 1))
    centred = chains - mean[None, None]
    series = centred if weights is None else centred * weights
    variance = namespace(series).einsum("cdq,cdq->q", series, centred) / math.prod(series.shape[:2])
    widening = diagnostics.widening(series)
    return Summary(mean, variance, diagnostics.variance_of_mean(series) * widening, widening, diagnostics.rhat(series))
