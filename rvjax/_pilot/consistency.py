"""Tests a simulator against the density that it should draw from.

Let Y be simulated at one of two thetas, each as often. Given Y, the log odds of the first are
log f(Y, first) - log f(Y, second) plus a constant. So a logistic regression on that log ratio has a slope of one,
whatever the model. Terms of log f that are free of theta cancel, here and in the posterior.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.devices import map_on_cores
from rvjax._core.pytree import Array, Number, float_dtype, full_precision
from rvjax.models._base import prior_reach
from rvjax.models._gibbs import GibbsModel

_MAX_DIRECTIONS = 4  # more parameters share them
_REACH = 0.7  # to either side, in the likelihood's sds
_MAX_SHARE = 0.3  # of a parameter's size or of 1, and of its distance to the prior's edge: the longest step
_FALSE_ALARM = 1e-6
_TOLERANCE = 0.2  # on the slope, which simulations that are a little short also lower


class Verdict(NamedTuple):
    """With an entry for each parameter."""

    slope: np.ndarray
    misfit: np.ndarray  # a deviance, and 0 unless the test fails
    is_flat: np.ndarray  # whether its statistic is zero in every simulation


@jax.jit
@full_precision
def _simulate(
    key: jax.Array, model: GibbsModel, ends: jax.Array, is_first: jax.Array, sweeps: Number
) -> tuple[jax.Array, jax.Array]:
    first, second = (jnp.tile(end, (len(is_first), 1)) for end in ends)
    simulator, state = model.run(key, jnp.where(is_first[:, None], first, second), sweeps)
    return model.log_ratio(simulator, state, first, second), simulator.statistics(state)


def _simulate_pairs(
    key: Array, model: GibbsModel, theta: np.ndarray, step: np.ndarray, sweeps: int, count: int
) -> list[np.ndarray]:
    """Log ratios and statistics of at least `count` simulations, alternately a step above theta and a step below."""
    is_first = np.arange(min(128, model.describe().batch_size) // 2 * 2) % 2 == 0
    ends = np.array([theta + step, theta - step], float_dtype())
    keys = random.split(key, -(-count // len(is_first)))
    found = map_on_cores(lambda own: _simulate(own, model, ends, is_first, np.int32(sweeps)), list(keys))
    return [np.concatenate(parts).astype(float) for parts in zip(*found, strict=True)]


def simulate_at(key: Array, model: GibbsModel, theta: np.ndarray, sweeps: int) -> np.ndarray:
    """Enough statistics to show their spread, which is one over the likelihood's scale."""
    return _simulate_pairs(key, model, theta, 0 * theta, sweeps, 64)[1]


def _fit_slope(ratios: np.ndarray, is_first: np.ndarray) -> tuple[float, float]:
    """The slope, and the deviance by which a slope of one falls short of it."""
    from scipy import optimize

    signs, centred = 2.0 * is_first - 1, np.nan_to_num(ratios - np.median(ratios), posinf=50, neginf=-50)
    unit = max(centred.std(), 1e-12)

    def deviance(intercept: float, slope: float) -> float:
        return 2 * np.logaddexp(0, -signs * (intercept + slope * centred)).sum()

    free = optimize.minimize(lambda x: deviance(x[0], x[1] / unit), np.zeros(2))
    return free.x[1] / unit, max(optimize.minimize_scalar(deviance, args=(1.0,)).fun - free.fun, 0)


def judge_simulator(key: Array, model: GibbsModel, theta: np.ndarray, sweeps: int, count: int) -> Verdict:
    """From about `count` simulations around `theta`."""
    from scipy import stats

    groups = np.arange(len(theta)) % _MAX_DIRECTIONS
    each = count // (groups.max() + 1)
    statistics = simulate_at(random.fold_in(key, _MAX_DIRECTIONS), model, theta, sweeps)
    room = _MAX_SHARE * np.minimum(np.maximum(np.abs(theta), 1), prior_reach(model, theta).edge)
    spreads = np.maximum(np.nan_to_num(statistics.std(0)), 1e-30)

    def test(group: int) -> tuple[float, float]:
        step = (groups == group) / spreads
        step *= _REACH / max(np.nan_to_num((statistics @ step).std()), 1)
        ratios = _simulate_pairs(random.fold_in(key, group), model, theta, np.minimum(step, room), sweeps, each)[0]
        return _fit_slope(ratios, np.arange(len(ratios)) % 2 == 0)

    slopes, deviances = np.array([test(group) for group in np.unique(groups)]).T
    fails = min(stats.chi2.sf(deviances.max(), 1), stats.chi2.sf(deviances.sum(), len(deviances))) < _FALSE_ALARM
    misfits = np.where(fails & (np.abs(slopes - 1) > _TOLERANCE), deviances, 0)
    return Verdict(slopes[groups], misfits[groups], np.abs(statistics).max(0) == 0)
