"""Evaluates a run's own density just beyond its draws, to find an edge where it drops to zero without fading.

This sees what the draws alone cannot: an edge that few of them reach, and one that cuts across the axes.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from rvjax._core.fresh_jit import FreshJit
from rvjax._core.pytree import float_dtype, full_precision, is_traced
from rvjax._core.reports import ModelReport, as_details
from rvjax._core.status import Status
from rvjax._result import views
from rvjax._result.estimate import Estimate
from rvjax._result.fallback import to_plain
from rvjax._result.inputs import Structure
from rvjax.adapters._runs import BATCH, over_rows

# From draws with one leading axis, to the log-density of each.
LogDensities = Callable[[Any], Any]

_STRETCHES = (0.5, 0.1, 0.02)  # of a draw's distance from the mean
_NUM_RAYS = 16
_BISECTIONS = 10
_STEPS_BACK = 16  # of the last bisection's width
_MAX_FADING = 0.5  # of the log-density over those steps. One that vanishes linearly falls by at least 2.8
_NEGLIGIBLE = 1e-5  # the density at an edge, over that at a draw


def in_batches(log_density: Callable[[Any], Any]) -> LogDensities:
    """For a JAX function of one draw. It is compiled at most once, whatever the number of draws."""
    batched = FreshJit(full_precision(jax.vmap(log_density)))

    def log_densities(draws: Any) -> np.ndarray:
        with jax.debug_nans(False), jax.debug_infs(False):  # these points may well lie outside the support
            return over_rows(batched, draws, BATCH)

    return log_densities


def with_edge_check(result: Estimate, log_densities: LogDensities) -> Estimate:
    """With plain means and a warning, if the density has an edge that could move a mean by its mcse."""
    if is_traced(result):
        return result
    rows = np.concatenate(views.per_draw(result, result.draws))[views.weights(result).ravel() > 0].astype(float)
    structure = Structure.of(result.draws, 1 + result.has_chains)
    low, high = map(np.asarray, views.bounds(result) or (-np.inf, np.inf))

    def at(points: np.ndarray) -> np.ndarray:
        """+inf beyond a declared bound, where nothing is amiss, and -inf wherever else there is no density."""
        found = np.asarray(log_densities(structure.unflatten(points.astype(float_dtype()))), float)
        return np.where(((points > low) & (points < high)).all(1), np.where(np.isnan(found), -np.inf, found), np.inf)

    with np.errstate(all="ignore"):
        # The density at an extreme draw is about 4 / draws on the scale of an sd, and the bias is that at the edge.
        table = views.columns(result)
        precision = np.min(table["mcse"] / table["sd"], initial=1, where=table["sd"] > 0)
        points = _find_jumps(at, rows, np.clip(len(rows) * precision / 4, _NEGLIGIBLE, 0.3))
    if not len(points):
        return result
    # The parameter that is cut off is the one in which those points agree best, far from the mean.
    offsets = (points - rows.mean(0)) / np.maximum(rows.std(0), 1e-30)
    column = np.abs(offsets).min(0).argmax()
    edge = np.full(rows.shape[1], np.inf, float_dtype())
    edge[column] = points[0, column]
    flagged = dataclasses.replace(result, details=result.details | as_details(ModelReport(undeclared_edge=edge)))
    return to_plain(flagged, Status.UNDECLARED_BOUND.value)


def _find_jumps(at: Callable[[np.ndarray], np.ndarray], rows: np.ndarray, least_ratio: float) -> np.ndarray:
    """Points at which the density drops to zero from at least this share of its value at a draw close by."""
    centre = rows.mean(0)
    starts = rows
    reach = 0.0
    for stretch in _STRETCHES:  # which narrows the draws down to those that are closest to an edge
        crosses = at(starts + stretch * (starts - centre)) == -np.inf
        if not crosses.any():
            break
        starts = starts[crosses]
        reach = stretch
    if not reach:
        return rows[:0]
    starts = starts[:: -(-len(starts) // _NUM_RAYS)]
    steps = reach * (starts - centre)
    inside = starts
    for _ in range(_BISECTIONS):
        steps = steps / 2
        inside = np.where((at(inside + steps) > -np.inf)[:, None], inside + steps, inside)
    at_edge = at(inside)
    is_abrupt = at(inside - _STEPS_BACK * steps) - at_edge < _MAX_FADING
    return inside[is_abrupt & (at_edge - at(starts) > np.log(least_ratio))]
