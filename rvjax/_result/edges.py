"""Looks for a density that does not vanish at the edge of its draws. It runs in NumPy or in JAX.

Control variates come from integrating by parts. An edge leaves a boundary term, which biases the mean while the error
bar stays tiny. The scores give the shape of each marginal density up to its last draw, and so the number of draws to
expect beyond it. Where the tail goes on, that number is a standard exponential variable.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from rvjax._controls.base import Problem
from rvjax._core.pytree import Array, namespace
from rvjax._result.series import Summary, ratio

_ODDS = 1e5  # against so many missing draws by chance, at either end of any parameter
_MIN_ROWS = 100
_OUTERMOST = 4  # draws, whose scores give the slope at the edge
_MAX_LOG_RATIO = 60  # of two densities, so that float32 holds their ratio


class Edges(NamedTuple):
    """At the lower end of each parameter, and then at the upper ends."""

    missing: Array  # independent draws that the tail should have had beyond the last, or 0 if within chance
    density: Array  # the marginal density there, for a parameter with sd 1
    row: Array  # of the last draw


def find(white: Problem, whitening: Array, summarise: Callable[[Array], Summary]) -> Edges:
    """`white` has the draws (theta - centre) @ whitening."""
    xp = namespace(white, whitening)
    rows, size = white.draws.shape
    if rows < _MIN_ROWS:
        return Edges(xp.zeros(2 * size), xp.zeros(2 * size), xp.zeros(2 * size, int))
    whitening = whitening / xp.abs(whitening).max(1, keepdims=True)
    axes = xp.linalg.inv(xp.where(xp.isfinite(whitening).all(), whitening, xp.eye(size, dtype=whitening.dtype)))
    axes = axes / xp.linalg.norm(axes, axis=0, keepdims=True)
    # Along these directions the score is, on average, the slope of the log marginal density.
    places = xp.where(white.weights[:, None] > 0, white.draws @ axes, 0)
    slopes = white.scores @ axes
    lower, upper = (_at_lower_end(sign * places, sign * slopes, white.weights, summarise) for sign in (1, -1))
    missing, density, row = (xp.concatenate(pair) for pair in zip(lower, upper, strict=True))
    return Edges(xp.where(missing > math.log(2 * size * _ODDS), missing, 0), density, row)


def _lowest(places: Array, count: int) -> Array:
    """The rows of each column's lowest values, in order."""
    if namespace(places) is not np:
        return jax.lax.top_k(-places.T, count)[1].T
    rows = np.argpartition(places, count, axis=0)[:count]
    return np.take_along_axis(rows, np.take_along_axis(places, rows, 0).argsort(0), 0)


def _reach(tail: Array, rises: Array) -> Array:
    """The mass beyond the last draw over the density there, at most one sd. It is exact where p is a power of x - a."""
    xp = namespace(tail, rises)
    typical = xp.maximum(rises.mean(0), 1)
    at_edge = xp.maximum(xp.maximum(rises[0], rises[:_OUTERMOST].mean(0)), typical)
    # Two standard errors of that mean, where the scores are simulated or depend on other parameters.
    at_edge += xp.sqrt(2 * (xp.diff(rises[: 8 * _OUTERMOST], axis=0) ** 2).mean(0) / _OUTERMOST)
    # A slope that steepens towards the edge shortens the tail.
    steepening = ratio(1 / typical - 1 / at_edge, tail.mean(0) - tail[0], 0)
    return 1 / (at_edge * (1 + xp.minimum(steepening, 1)))


def _at_lower_end(places: Array, slopes: Array, weights: Array, summarise: Callable[[Array], Summary]) -> Edges:
    xp = namespace(places, slopes)
    rows = len(places)
    order = _lowest(places, min(rows // 5, 4 * math.isqrt(rows)))
    tail = xp.take_along_axis(places, order, 0)
    # Counting no fall in the density makes noisy scores, and gaps between modes, err towards finding no edge.
    rises = xp.maximum(xp.take_along_axis(slopes, order, 0), 0)
    gaps = xp.diff(tail, axis=0)
    log_ratios = xp.cumsum(gaps * (rises[1:] + rises[:-1]) / 2, axis=0)
    width = (gaps * xp.exp(xp.minimum(log_ratios, _MAX_LOG_RATIO))).sum(0)  # its mass over the density at the edge
    reach = _reach(tail, rises)

    # A chain visits its tail in runs, resampling repeats draws, and weights differ, so the draws there count as fewer.
    share = summarise((places < tail[-1:]).astype(places.dtype))
    independent = xp.minimum(ratio(share.mean**2, share.error, 0), (gaps > 0).sum(0).astype(gaps.dtype))
    # Where the weights grow towards the edge, fewer draws would have carried the missing mass.
    independent *= xp.minimum(ratio(weights[order].mean(0), weights[order[:_OUTERMOST]].mean(0), 0), 1)
    return Edges(ratio(independent * reach, width, 0), ratio(share.mean, width, 0), order[0])
